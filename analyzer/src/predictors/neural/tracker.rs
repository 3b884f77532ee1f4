//! Places in the log of references, and a process's place in an earlier run.

use std::num::NonZeroU32;

/// A place in the log, counted from 1. Once overwritten it only gives poor candidates.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Position(pub NonZeroU32);

impl Position {
    pub fn index(self) -> usize {
        self.0.get() as usize - 1
    }
}

/// Where in an earlier run this one seems to be.
#[derive(Clone, Copy, Default)]
pub(super) struct Tracker {
    pub matched: Option<Position>,
    /// Files in a row that matched, or that did not.
    pub matches: u32,
    pub mismatches: u8,
}
