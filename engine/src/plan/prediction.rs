//! All that is known of one prediction, from its trigger until it is settled.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use super::index::IndexedTable;
use super::progress::Progress;
use crate::Name;
use crate::budget::Budget;
use crate::event::Comm;
use crate::mount::Container;
use crate::table::{File, Follower};
use crate::tuning::plan::MAX_UNPRUNED_FILES;
use crate::tuning::readahead::UNEARNED_BYTES;
use crate::user::User;

/// Ids rise in the order of the triggers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PredictionId(pub u64);

pub type Predictions = HashMap<PredictionId, Box<Prediction>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// A launch or a burst has begun.
    Episode,
    /// An episode tends to follow the one that just ran.
    Follower,
    /// A process has used a file that brings others with it.
    Segment,
    /// A process works through folders.
    Scan,
    /// A program starts for the first time, and needs libraries.
    Linker,
    /// A rule's context was seen.
    Rule,
    /// The machine has started, or somebody has logged in.
    Startup,
    /// A program has said what it will read.
    Hint,
}

impl Cause {
    /// Whether it is for a program that has not started, so that nobody is waiting yet.
    pub fn is_early(self) -> bool {
        matches!(self, Self::Follower | Self::Startup)
    }
}

/// What has been found missing from the kernel's caches. Each kind includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum MissKind {
    /// Nothing so far, so only its first steps and samples are asked for.
    None,
    Data,
    /// Directories or inodes.
    Metadata,
}

#[derive(Debug)]
pub struct Prediction {
    pub cause: Cause,
    pub trigger: Name,
    pub triggered_ns: i64,
    pub user: User,
    /// Its steps were learned from that user.
    pub is_own: bool,
    /// Whom it is for, if its trigger is no program.
    pub opener: Option<Comm>,
    /// Only an episode has this.
    pub progress: Option<Progress>,
    /// A follower has this until its samples show that it is not cached.
    pub unplanned: Option<(Arc<IndexedTable>, Follower)>,
    pub container: Option<Container>,
    /// The episodes that it began within.
    pub outer: Vec<PredictionId>,
    /// Nothing is fetched for it.
    pub is_ignored: bool,
    /// The trigger has proved to be the very file that was learned.
    pub is_verified: bool,
    pub miss: MissKind,
    /// How often its program has waited for a device.
    pub waits: u8,
    /// Whether anything at all has had to come from the device, and the processor time of its
    /// checks before that.
    pub has_found_missing: bool,
    pub check_time: Duration,
    /// It began with processor time to spare, or its program has waited. So its samples are all checked.
    pub may_sample: bool,
    /// The windows of inode tables that have been read for it.
    pub inode_windows: u32,
    /// By their paths' fingerprints, the files that have opened by their learned inode numbers
    /// (true), and those whose paths have led to another (false).
    pub opened_as: HashMap<u64, bool>,
    /// Some file has done both, so no learned number is trusted.
    pub distrusts_inodes: bool,
    /// How many of its files have needed the device.
    pub missing_files: u64,
    /// The most that a scan or a segment may have pending, and the part of the budget that enforces it.
    pub window_bytes: Option<u64>,
    pub budget: Option<Arc<Budget>>,
    /// When the latest pages that were used had been due. The earliest of them is the program's
    /// position, so that one page which is used out of turn moves nothing.
    pub reached_ns: [i64; 3],
    /// What that was when its pages were last looked through, and how many files were left.
    pub pruned: (i64, usize),
    pub fetched_bytes: u64,
    pub used_bytes: u64,
    /// The files under which the ledger has entries for it.
    pub files: Vec<Name>,
}

impl Prediction {
    pub fn new(cause: Cause, trigger: Name, user: User, now_ns: i64) -> Self {
        Self {
            cause,
            trigger,
            triggered_ns: now_ns,
            user,
            is_own: false,
            opener: None,
            progress: None,
            unplanned: None,
            container: None,
            outer: Vec::new(),
            is_ignored: false,
            is_verified: false,
            miss: match cause {
                Cause::Episode | Cause::Follower => MissKind::None,
                Cause::Hint => MissKind::Metadata,
                _ => MissKind::Data,
            },
            waits: 0,
            has_found_missing: false,
            check_time: Duration::ZERO,
            may_sample: false,
            inode_windows: 0,
            opened_as: HashMap::default(),
            distrusts_inodes: false,
            missing_files: 0,
            window_bytes: None,
            budget: None,
            reached_ns: [0; 3],
            pruned: (0, 0),
            fetched_bytes: 0,
            used_bytes: 0,
            files: Vec::new(),
        }
    }

    /// The name under which it is accounted.
    pub fn program(&self) -> Comm {
        (self.opener).unwrap_or_else(|| Comm::new(self.trigger.file_name()))
    }

    /// A table's `file`, as it is to be found for this prediction.
    pub fn bind(&self, file: &File) -> File {
        let moved = (self.progress.as_ref()).and_then(|it| it.bindings.real(&file.path));
        File {
            inode: file
                .inode
                .filter(|_| moved.is_none() && !self.distrusts_inodes),
            path: moved.unwrap_or_else(|| file.path.clone()),
            version: file.version,
        }
    }

    /// Whether its program has left it, for now.
    pub fn is_held(&self) -> bool {
        // As with ldconfig, which opens every known library and loads none.
        let is_unearned = self.window_bytes.is_some()
            && self.fetched_bytes > UNEARNED_BYTES + 2 * self.used_bytes;
        is_unearned || self.progress.as_ref().is_some_and(Progress::is_held)
    }

    /// How often an episode's program has confirmed it since it was last held.
    pub fn hits(&self) -> Option<u8> {
        self.progress.as_ref().map(|progress| progress.hits)
    }

    /// Gives it its own part of `all`, as large as its window now is.
    pub(crate) fn limit_to_window(&mut self, all: &Arc<Budget>) {
        if let Some(bytes) = self.window_bytes {
            let own = || Budget::new(bytes, Some(Arc::clone(all)));
            self.budget.get_or_insert_with(own).set_limit(bytes);
        }
    }

    /// Whether it has so many entries in the ledger, as a long scan does, that they should be pruned.
    pub fn has_many_files(&self) -> bool {
        self.files.len() > self.pruned.1 + MAX_UNPRUNED_FILES
    }

    pub fn record_miss(&mut self, kind: MissKind) {
        self.miss = self.miss.max(kind);
    }
}
