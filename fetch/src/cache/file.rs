//! One open file's pages.

use std::mem::MaybeUninit;
use std::num::NonZeroU64;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use engine::tuning::schedule::READAHEAD_PAGES;
use engine::{PAGE_BYTES, Pages};
use rustix::fs::Advice;

use super::residency;

/// The kernel cuts a longer prefetch into requests of this size.
pub const LONGEST_READ: u64 = 2 << 20;
const BUFFER_BYTES: usize = 16 << 10;

/// A regular file, open for reading.
#[derive(Debug)]
pub struct CachedFile {
    fd: OwnedFd,
    /// Whether its pages belong to another file, as on overlayfs.
    pub stacked: bool,
    /// Whether it is another user's, of which the kernel says that every page is cached.
    pub hides_residency: bool,
}

impl CachedFile {
    pub fn new(fd: OwnedFd, stacked: bool) -> Self {
        Self {
            fd,
            stacked,
            hides_residency: false,
        }
    }

    /// The parts of `pages` that are neither cached nor, where the kernel tells, on their way.
    pub fn missing(&self, pages: Pages) -> Vec<Pages> {
        match self.hides_residency || !residency::is_reported() {
            true => vec![pages],
            false => residency::missing(self.fd.as_fd(), pages, self.stacked),
        }
    }

    /// Keeps the kernel from adding readahead of its own to [`Self::wait`] and to batches.
    pub fn forgo_readahead(&self) {
        let _ = rustix::fs::fadvise(&self.fd, 0, None, Advice::Random);
    }

    /// Starts reading `pages`. The kernel silently ignores what exceeds one request.
    pub fn prefetch(&self, pages: Pages) {
        self.ask_for(pages);
        // The device below may take less than was assumed. What is under way is not read twice.
        if self.stacked {
            (pages.chunks(READAHEAD_PAGES).skip(1)).for_each(|part| self.ask_for(part));
        }
    }

    /// The same for pages within one block of squashfs, which reads whole blocks. If it were asked
    /// for the last page at once, it would read the next block too.
    pub fn prefetch_block(&self, pages: Pages) {
        self.ask_for(Pages::new(pages.start, pages.start + 1));
        self.ask_for(pages);
    }

    fn ask_for(&self, pages: Pages) {
        if let Some(length) = NonZeroU64::new(pages.bytes()) {
            let _ = rustix::fs::fadvise(
                &self.fd,
                pages.byte_range().start,
                Some(length),
                Advice::WillNeed,
            );
        }
    }

    /// Reads those of `pages` that advice has not brought in. Returns whether there were any.
    pub fn read_missing(&self, pages: Pages) -> bool {
        let missing = self.missing(pages);
        let mut buffer = [MaybeUninit::<u8>::uninit(); BUFFER_BYTES];
        let sink = libc::iovec {
            iov_base: buffer.as_mut_ptr().cast(),
            iov_len: BUFFER_BYTES,
        };
        // Each part lands in the same buffer, so that one call makes a large request of little memory.
        let most = Pages::covering(0, LONGEST_READ).end;
        for run in missing.iter().flat_map(|run| run.chunks(most)) {
            let (whole, rest) = (
                run.bytes() as usize / BUFFER_BYTES,
                run.bytes() as usize % BUFFER_BYTES,
            );
            let mut parts = vec![sink; whole];
            parts.push(libc::iovec {
                iov_len: rest,
                ..sink
            });
            let start = run.byte_range().start as libc::off_t;
            // SAFETY: each part lies within the buffer, which outlives the call and is never read.
            unsafe {
                libc::preadv(
                    self.fd.as_raw_fd(),
                    parts.as_ptr(),
                    parts.len() as libc::c_int,
                    start,
                )
            };
        }
        !missing.is_empty()
    }

    /// Drops those of `pages` that are clean and not mapped.
    pub fn release(&self, pages: Pages) {
        if let Some(length) = NonZeroU64::new(pages.bytes()) {
            let start = pages.byte_range().start;
            let _ = rustix::fs::fadvise(&self.fd, start, Some(length), Advice::DontNeed);
        }
    }

    /// Returns when the last of `pages` has arrived.
    pub fn wait(&self, pages: Pages) {
        let last = pages.byte_range().end.saturating_sub(PAGE_BYTES);
        let _ = rustix::io::pread(&self.fd, &mut [0; 1], last);
    }
}

impl AsFd for CachedFile {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}
