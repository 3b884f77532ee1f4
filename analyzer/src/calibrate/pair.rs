//! Two direct reads in flight from one thread, awaited in the order in which they began.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use engine::PAGE_BYTES;
use io_uring::{IoUring, opcode, types};

pub(super) struct Pair {
    ring: IoUring,
    /// Both reads land here; nobody looks at the data.
    memory: Vec<u8>,
    buffer: *mut u8,
    bytes: u32,
    started: u64,
    awaited: u64,
    /// The numbers of the reads that have ended and have not been awaited.
    ended: Vec<u64>,
}

impl Pair {
    /// Fails as `Unsupported` where io_uring is forbidden, as in most containers.
    pub fn new(bytes: u64) -> io::Result<Self> {
        let ring = IoUring::new(2).or(Err(io::ErrorKind::Unsupported))?;
        let mut memory = Vec::new();
        Ok(Self {
            ring,
            buffer: aligned(&mut memory, bytes).as_mut_ptr(),
            memory,
            bytes: bytes as u32,
            started: 0,
            awaited: 0,
            ended: Vec::new(),
        })
    }

    pub fn start(&mut self, (file, offset): (&File, u64)) -> io::Result<()> {
        let read = opcode::Read::new(types::Fd(file.as_raw_fd()), self.buffer, self.bytes);
        let read = read.offset(offset).build().user_data(self.started);
        // SAFETY: the buffer has `bytes` bytes, and is freed only if every read has ended.
        unsafe { self.ring.submission().push(&read) }.map_err(io::Error::other)?;
        self.started += 1;
        self.ring.submit().map(drop)
    }

    pub fn await_older(&mut self) -> io::Result<()> {
        while !self.ended.contains(&self.awaited) {
            match self.ring.submit_and_wait(1) {
                Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error),
                _ => {}
            }
            for done in self.ring.completion() {
                if done.result() < 0 {
                    return Err(io::Error::from_raw_os_error(-done.result()));
                }
                self.ended.push(done.user_data());
            }
        }
        self.ended.retain(|&number| number != self.awaited);
        self.awaited += 1;
        Ok(())
    }
}

impl Drop for Pair {
    fn drop(&mut self) {
        // After a failure it is unknown whether the kernel is still writing to the buffer.
        if self.started > self.awaited {
            std::mem::forget(std::mem::take(&mut self.memory));
        }
    }
}

/// Makes `memory` hold `bytes` that start on a page, as direct reads need.
pub(super) fn aligned(memory: &mut Vec<u8>, bytes: u64) -> &mut [u8] {
    memory.resize((bytes + PAGE_BYTES) as usize, 1);
    let start = memory.as_ptr().align_offset(PAGE_BYTES as usize);
    &mut memory[start..][..bytes as usize]
}
