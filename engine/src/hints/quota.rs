//! What one user's streams may take, all together.

use std::sync::Arc;

use crate::budget::Budget;
use crate::tuning::hints::{QUOTA_AHEAD_BYTES, QUOTA_HINTS, QUOTA_NAME_BYTES, QUOTA_WORKERS};

#[derive(Debug)]
pub struct Quotas {
    pub(super) hints: Arc<Budget>,
    pub(super) name_bytes: Arc<Budget>,
    /// Bytes that have been fetched and not read yet.
    pub(super) ahead_bytes: Arc<Budget>,
    pub workers: Arc<Budget>,
}

impl Quotas {
    /// `memory` is the budget that hints share with learned predictions.
    pub fn new(memory: &Arc<Budget>) -> Self {
        Self {
            hints: Budget::new(QUOTA_HINTS, None),
            name_bytes: Budget::new(QUOTA_NAME_BYTES, None),
            ahead_bytes: Budget::new(QUOTA_AHEAD_BYTES, Some(Arc::clone(memory))),
            workers: Budget::new(QUOTA_WORKERS, None),
        }
    }

    /// Whether a stream or a worker is counted against them.
    pub fn are_in_use(&self) -> bool {
        Arc::strong_count(&self.hints) > 1 || Arc::strong_count(&self.workers) > 1
    }
}

/// Why a stream has not done all that it was asked to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// A quota is used up, and only so many of the new hints were taken.
    Hints(usize),
    NameBytes(usize),
    /// A load is larger than the quota, or than the memory.
    AheadBytes,
    Memory,
}
