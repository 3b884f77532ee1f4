//! Finds out what a call for metadata took of the device, and learns the latency from it.

use std::time::Instant;

use engine::PAGE_BYTES;

use super::Shared;

pub(super) struct Watch {
    began: Instant,
    bytes: u64,
    is_alone: bool,
}

impl Watch {
    pub fn start(shared: &Shared) -> Self {
        Self {
            is_alone: shared.state().flight.requests == 0,
            bytes: bytes_read(),
            began: Instant::now(),
        }
    }

    /// Returns the bytes that this thread has had read since the start.
    pub fn stop(self, shared: &Shared) -> u64 {
        let (elapsed, bytes) = (
            self.began.elapsed(),
            bytes_read().saturating_sub(self.bytes),
        );
        // More than one block may have been several requests.
        if (1..=PAGE_BYTES).contains(&bytes) {
            let mut state = shared.state();
            match self.is_alone {
                true => state.device.waited_alone(elapsed),
                false => state.device.waited(elapsed),
            }
            state.choose_way();
        }
        bytes
    }
}

/// What this thread has had read from block devices.
fn bytes_read() -> u64 {
    // SAFETY: `rusage` is plain numbers, for which zero is valid, and the call only writes to it.
    let usage = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_THREAD, &raw mut usage);
        usage
    };
    usage.ru_inblock as u64 * 512
}
