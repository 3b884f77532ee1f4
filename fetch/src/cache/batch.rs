//! Starts the reads of several files at once, so that neighbours on the device become one request.
//!
//! Each `fadvise` sends its request off before it returns, too early for the next to join it.
//! Reads that are submitted together through io_uring stay in the kernel's plug until the last.
//! Their buffer cannot be written, so they fail once the data has come, and nothing is copied.
//! `RWF_NOWAIT` would end them sooner, but older kernels then start no transfer.

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;

use engine::Pages;
use io_uring::{IoUring, opcode, types};
use rustix::mm::{MapFlags, ProtFlags};

use super::file::{CachedFile, LONGEST_READ};

const ENTRIES: usize = 128;
/// The kernel plugs only submissions of more than two entries.
const PLUGGED: usize = 3;
const BUFFER_BYTES: usize = LONGEST_READ as usize;

/// One thread's means to do so.
#[derive(Default)]
pub struct Batch {
    /// Made when first needed. The inner `None` stands for a kernel that forbids io_uring.
    ring: Option<Option<Ring>>,
}

struct Ring {
    queues: IoUring,
    /// Address space for the reads to name. It cannot be written, so it takes no memory.
    buffer: *mut std::ffi::c_void,
    /// The reads whose end has not been seen.
    pending: usize,
}

impl Batch {
    /// Starts reading each range, which must not be longer than one request.
    pub fn prefetch(&mut self, ranges: &[(Arc<CachedFile>, Pages)]) {
        let has_several_files =
            (ranges.windows(2)).any(|pair| !Arc::ptr_eq(&pair[0].0, &pair[1].0));
        // The kernel would give a stacked file's read to a thread, outside the plug.
        if has_several_files && !ranges.iter().any(|(file, _)| file.stacked) {
            let slot = self.ring.get_or_insert_with(Ring::new);
            let works = slot.as_mut().and_then(|ring| {
                ranges
                    .chunks(ENTRIES)
                    .try_for_each(|part| ring.submit(part))
            });
            if works.is_none() {
                *slot = None;
            }
        }
        // This finds the pages there already, unless the file system cannot read without waiting.
        for (file, pages) in ranges {
            file.prefetch(*pages);
        }
    }

    /// Waits for the reads, which keep their files open.
    pub fn finish(&mut self) {
        if let Some(Some(ring)) = &mut self.ring {
            ring.finish();
        }
    }
}

impl Ring {
    fn new() -> Option<Self> {
        let queues = IoUring::new(ENTRIES as u32).ok()?;
        let flags = MapFlags::PRIVATE | MapFlags::NORESERVE;
        // SAFETY: a new mapping at an address of the kernel's choice overlaps nothing.
        let buffer = unsafe {
            rustix::mm::mmap_anonymous(
                std::ptr::null_mut(),
                BUFFER_BYTES,
                ProtFlags::empty(),
                flags,
            )
        };
        Some(Self {
            queues,
            buffer: buffer.ok()?,
            pending: 0,
        })
    }

    fn submit(&mut self, ranges: &[(Arc<CachedFile>, Pages)]) -> Option<()> {
        if self.pending > ENTRIES {
            self.finish();
        }
        let reads = ranges.iter().map(|(file, pages)| {
            let length = pages.bytes().min(LONGEST_READ) as u32;
            opcode::Read::new(
                types::Fd(file.as_fd().as_raw_fd()),
                self.buffer.cast(),
                length,
            )
            .offset(pages.byte_range().start)
            .build()
        });
        let filler = (ranges.len()..PLUGGED).map(|_| opcode::Nop::new().build());
        let entries: Vec<_> = reads.chain(filler).collect();
        // SAFETY: the kernel keeps the files open, and cannot write to the buffer.
        unsafe { self.queues.submission().push_multiple(&entries) }.ok()?;
        self.pending += self.queues.submit().ok()?;
        Some(())
    }

    fn finish(&mut self) {
        let goes_on = |error: io::Error| error.kind() == io::ErrorKind::Interrupted;
        while self.pending > 0
            && self
                .queues
                .submit_and_wait(self.pending)
                .map_or_else(goes_on, |_| true)
        {
            self.pending -= self.queues.completion().count();
        }
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        self.finish();
        // SAFETY: the mapping is this ring's own, and nothing refers into it.
        let _ = unsafe { rustix::mm::munmap(self.buffer, BUFFER_BYTES) };
    }
}
