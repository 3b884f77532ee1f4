//! What a stream holds.

use std::sync::Arc;

use foldhash::HashMap;

use crate::Name;
use crate::account::HintAccount;
use crate::budget::Grant;
use crate::filter::below;
use crate::hints::cursors::Cursors;
use crate::hints::governor::Governor;
use crate::hints::list::{List, Position, length};
use crate::hints::quota::Quotas;
use crate::hints::window::{self, Segment};
use crate::schedule::{Device, DeviceId, Estimator, MissKind, Policy, PredictionId, Queue, Shaper};
use crate::tuning::hints::{MARGIN_DIVISOR, WINDOW_DIVISOR};

/// The stream's one prediction.
pub(super) const HINTS: PredictionId = PredictionId(0);

/// Which reads the probe can be expected to report.
#[derive(Clone, Debug, Default)]
pub struct Coverage {
    /// The folders that it watches; all, if there are none.
    pub under: Vec<Name>,
    /// Whether it may not watch the reader, or may know its files by other paths.
    pub is_doubtful: bool,
}

impl Coverage {
    pub fn is_complete(&self) -> bool {
        self.under.is_empty() && !self.is_doubtful
    }

    pub(super) fn covers(&self, path: &Name) -> bool {
        let holds = |folder: &Name| below(path.as_bytes(), folder.as_bytes()).is_some();
        self.under.is_empty() || self.under.iter().any(holds)
    }
}

/// How much of the page cache the stream may fill. Its pages are charged to the agent's cgroup,
/// so the kernel will not hold them to the reader's limit.
#[derive(Debug, Default)]
pub(super) struct Memory {
    pub spare_bytes: u64,
    /// By how much the kernel's evictions have shown it to be smaller than it looks.
    pub evicted_bytes: u64,
    /// The streams at work whose readers share a cgroup.
    pub streams: usize,
}

impl Memory {
    pub fn bytes(&self) -> u64 {
        let whole = self.spare_bytes - self.spare_bytes / MARGIN_DIVISOR;
        whole.saturating_sub(self.evicted_bytes) / self.streams.max(1) as u64
    }
}

pub struct Stream<H> {
    pub(super) list: List,
    pub(super) cursors: Cursors,
    pub(super) governor: Governor,
    pub(super) coverage: Coverage,
    pub(super) memory: Memory,
    pub(super) queue: Queue<H>,
    /// Of the devices that it has been on before the queue's current one.
    pub(super) estimators: HashMap<DeviceId, Estimator>,
    /// The cursors that have had a window since the queue was last emptied.
    pub(super) served: Vec<u64>,
    pub(super) next_due_ns: i64,
    /// Its parts of the user's quotas.
    pub(super) hints_grant: Grant,
    pub(super) names_grant: Grant,
    pub(super) ahead_grant: Grant,
    /// The bytes that it has brought in, as far as it knows them to be cached for it.
    pub(super) held_bytes: u64,
    pub(super) has_found_missing: bool,
    /// The bytes that a load under way has passed.
    pub(super) loaded_bytes: Option<u64>,
    /// When the reader last moved, or the client spoke.
    pub(super) moved_ns: i64,
    pub(super) next_release_ns: i64,
    /// Since the caller last took it.
    pub account: HintAccount,
}

impl<H> Stream<H> {
    pub fn new(quotas: &Quotas, coverage: Coverage, processors: usize, now_ns: i64) -> Self {
        let (estimator, budget) = (Estimator::new(Device::default()), &quotas.ahead_bytes);
        let mut queue = Queue::new(
            estimator,
            Shaper::for_hints(),
            Arc::clone(budget),
            processors,
        );
        let miss = MissKind::Metadata;
        queue.set_policy(
            HINTS,
            Policy {
                miss,
                ..Policy::LIST
            },
        );
        Self {
            list: List::default(),
            cursors: Cursors::new(Position::default()),
            governor: Governor::default(),
            coverage,
            memory: Memory::default(),
            queue,
            estimators: HashMap::default(),
            served: Vec::new(),
            next_due_ns: now_ns,
            hints_grant: quotas.hints.empty_grant(),
            names_grant: quotas.name_bytes.empty_grant(),
            ahead_grant: budget.empty_grant(),
            held_bytes: 0,
            has_found_missing: false,
            loaded_bytes: None,
            moved_ns: now_ns,
            next_release_ns: now_ns,
            account: HintAccount::default(),
        }
    }

    pub fn coverage(&self) -> &Coverage {
        &self.coverage
    }

    /// Whether any hint is still expected to be read.
    pub fn has_hints(&self) -> bool {
        self.list.ahead(self.cursors.rear()).next().is_some()
    }

    pub(super) fn window(&self) -> Vec<Segment> {
        let bytes = self.memory.bytes() / WINDOW_DIVISOR;
        window::segments(&self.list, &self.cursors.all, &self.queue.cost(), bytes)
    }

    /// Takes back all that has not reached the device.
    pub(super) fn withdraw(&mut self) {
        self.queue.cancel(HINTS);
        self.served.clear();
        for file in self.list.files.values_mut() {
            file.requested = Default::default();
        }
    }

    /// Drops the hints before `number`.
    pub(super) fn retire(&mut self, number: u64) {
        let forgotten = self.list.retire(number);
        self.account.wasted_bytes += forgotten.iter().map(|it| it.unread.bytes()).sum::<u64>();
        self.hints_grant.shrink_to(length(&self.list.numbers()));
        self.names_grant.shrink_to(self.list.name_bytes);
    }
}
