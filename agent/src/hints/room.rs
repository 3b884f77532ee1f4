//! How much of the page cache one stream may fill.
//!
//! Its pages are charged to the agent's cgroup, not the reader's, so the kernel will not hold
//! them to the reader's limit. The stream has to do that itself.

use std::path::Path;
use std::time::{Duration, Instant};

use crate::memory;

const REFRESH: Duration = Duration::from_millis(100);
/// The part of the spare memory that is left to the reader's other files.
const MARGIN: u64 = 16;

#[derive(Debug, Default)]
pub struct Room {
    /// What the peer and the latest reader had to spare, when they were last there to ask.
    spare: [Option<u64>; 2],
    refreshed: Option<Instant>,
    /// By how much the kernel's evictions have shown the room to be smaller than it looks.
    lost: u64,
}

impl Room {
    pub fn refresh(&mut self, pids: [u32; 2], now: Instant) {
        if self.refreshed.is_some_and(|then| now - then < REFRESH) {
            return;
        }
        self.refreshed = Some(now);
        for (spare, pid) in self.spare.iter_mut().zip(pids) {
            *spare = memory::spare_for(Path::new("/"), pid).or(*spare);
        }
        self.lost -= self.lost / 64;
    }

    /// Takes in that `bytes` of the stream's pages were evicted before their next use.
    pub fn lose(&mut self, bytes: u64) {
        self.lost = (self.lost + bytes).min(self.whole() / 2);
    }

    /// The part of one among `streams` whose readers share a cgroup.
    pub fn bytes(&self, streams: usize) -> u64 {
        self.whole().saturating_sub(self.lost) / streams.max(1) as u64
    }

    fn whole(&self) -> u64 {
        let spare = self.spare.into_iter().flatten().min().unwrap_or(0);
        spare - spare / MARGIN
    }
}
