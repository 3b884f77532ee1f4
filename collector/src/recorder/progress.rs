//! The totals that the recorder's threads keep.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

#[derive(Debug, Default)]
pub(super) struct Counters {
    pub events: AtomicU64,
    pub accesses: AtomicU64,
    pub rows: AtomicU64,
    pub lost: AtomicU64,
    pub bytes: AtomicU64,
    pub paused: AtomicBool,
}

/// The totals so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    /// Events taken in, after exclusions and before sequential reads are merged.
    pub events: u64,
    /// Those of them that name a file.
    pub accesses: u64,
    /// Rows that have reached the disk.
    pub rows: u64,
    pub lost: u64,
    /// The size of this host's part of the trace.
    pub bytes: u64,
    /// Whether the trace cannot be written at present.
    pub paused: bool,
}

impl Counters {
    pub fn read(&self) -> Progress {
        Progress {
            events: self.events.load(Relaxed),
            accesses: self.accesses.load(Relaxed),
            rows: self.rows.load(Relaxed),
            lost: self.lost.load(Relaxed),
            bytes: self.bytes.load(Relaxed),
            paused: self.paused.load(Relaxed),
        }
    }
}
