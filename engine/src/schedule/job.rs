//! What a queue is told of a prediction, and what it finds out for itself.

use std::sync::Arc;

use foldhash::HashMap;

use crate::budget::Budget;

/// Ids rise in the order of the triggers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PredictionId(pub u64);

/// What is missing from the kernel's caches. Each kind includes those before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum MissKind {
    #[default]
    None,
    Data,
    /// Directories or inodes.
    Metadata,
}

/// How a prediction's wants are served. A queue only reads it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Policy {
    /// Nobody is waiting for them yet.
    pub is_early: bool,
    /// What is known to be missing before the queue has looked.
    pub miss: MissKind,
    /// With this, the depth starts low and doubles with each hit.
    pub hits: Option<u8>,
    /// The trigger has proved to be the very file that was learned.
    pub is_verified: bool,
    /// The latest file that its program opened was not predicted.
    pub is_in_doubt: bool,
    /// Its wants save no requests, and gain only where requests overlap.
    pub needs_overlap: bool,
    /// The most that may have been fetched and not yet used.
    pub window_bytes: Option<u64>,
    /// The most requests that it may have in flight. With none it is held.
    pub depth: usize,
}

impl Policy {
    /// For a list that is sure to be needed.
    pub const LIST: Self = Self {
        is_early: false,
        miss: MissKind::Data,
        hits: None,
        is_verified: false,
        is_in_doubt: false,
        needs_overlap: false,
        window_bytes: None,
        depth: usize::MAX,
    };
}

/// What a queue has found out about a prediction's files.
#[derive(Debug, Default)]
pub(super) struct Findings {
    pub miss: MissKind,
    /// One of them has been a trial of the way of fetching.
    pub has_trial: bool,
    /// Where they are only looked up: the earliest that the program can have read those so far,
    /// and until when the next has to wait.
    pub reached_ns: i64,
    pub paused_until_ns: Option<i64>,
    /// The windows of inode tables that have been read.
    pub inode_windows: u32,
    /// By their paths' fingerprints, the files that have opened by their learned inode numbers
    /// (true), and those whose paths have led to another (false).
    pub opened_as: HashMap<u64, bool>,
}

/// One prediction in one queue.
#[derive(Debug)]
pub(super) struct Job {
    pub policy: Policy,
    pub findings: Findings,
    /// The queue's own, or a part of that which enforces the window.
    pub budget: Arc<Budget>,
}

impl Job {
    pub fn new(policy: Policy, all: &Arc<Budget>) -> Self {
        let part = |bytes| Budget::new(bytes, Some(Arc::clone(all)));
        Self {
            policy,
            findings: Findings::default(),
            budget: policy.window_bytes.map_or_else(|| Arc::clone(all), part),
        }
    }

    pub fn miss(&self) -> MissKind {
        self.policy.miss.max(self.findings.miss)
    }

    /// Whether the budget has `bytes` for it. An early one may stand for long, so it gets only half.
    pub fn admits(&self, bytes: u64) -> bool {
        let kept = if self.policy.is_early {
            self.budget.limit() / 2
        } else {
            0
        };
        self.budget.has_room_for(bytes + kept)
    }
}
