//! What this process has used of the machine.

use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

/// The processor time of the calling thread.
pub fn thread_time() -> Duration {
    read(ClockId::ThreadCPUTime)
}

/// The processor time of all threads, past and present.
pub fn process_time() -> Duration {
    read(ClockId::ProcessCPUTime)
}

pub fn resident_bytes() -> u64 {
    let pages = procfs::process::Process::myself().and_then(|it| it.statm());
    pages.map_or(0, |it| it.resident * procfs::page_size())
}

fn read(clock: ClockId) -> Duration {
    clock_gettime(clock).try_into().unwrap_or_default()
}
