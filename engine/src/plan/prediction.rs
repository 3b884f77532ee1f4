//! What the planner knows of one prediction, from its trigger until it ends. Nothing else changes it.

use std::sync::Arc;

use super::index::IndexedTable;
use super::progress::Progress;
use crate::event::Comm;
use crate::mount::Container;
use crate::schedule::{MissKind, Policy, PredictionId};
use crate::table::{File, Follower};
use crate::tuning::account::{CHECK_S, TOLERANCE_S};
use crate::user::User;
use crate::{Name, Source};

#[derive(Debug)]
pub struct Prediction {
    pub source: Source,
    pub trigger: Name,
    pub triggered_ns: i64,
    /// The name under which it is accounted.
    pub program: Comm,
    pub user: User,
    /// Its steps were learned from that user.
    pub is_own: bool,
    pub container: Option<Container>,
    /// Only an episode has this.
    pub(super) progress: Option<Progress>,
    /// The episodes that it began within.
    pub(super) outer: Vec<PredictionId>,
    /// A follower has this until its samples show that it is not cached.
    pub(super) unplanned: Option<(Arc<IndexedTable>, Follower)>,
    /// Only a scan has this.
    pub(super) window_bytes: Option<u64>,
    /// Until it is, only its first steps and samples are asked for.
    pub(super) is_cold: bool,
    pub(super) is_verified: bool,
    /// A learned inode number has led to an old copy of a file.
    pub(super) distrusts_inodes: bool,
    /// How often its program has waited for a device, and how many of its files have needed one.
    pub(super) waits: u8,
    pub(super) missing_files: u64,
    /// The waiting that both stand for.
    pub(super) worth_s: f64,
}

impl Prediction {
    pub fn new(source: Source, trigger: Name, user: User, now_ns: i64) -> Self {
        Self {
            source,
            program: Comm::new(trigger.file_name()),
            trigger,
            triggered_ns: now_ns,
            user,
            is_own: false,
            container: None,
            progress: None,
            outer: Vec::new(),
            unplanned: None,
            window_bytes: None,
            is_cold: !source.is_sampled(),
            is_verified: false,
            distrusts_inodes: false,
            waits: 0,
            missing_files: 0,
            worth_s: 0.0,
        }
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

    /// The processor time that all its steps would take to check, while they seem to be cached.
    pub fn unchecked_s(&self) -> f64 {
        let running =
            (self.progress.as_ref()).and_then(|it| Some((&it.table, it.episode, it.variant()?)));
        let expected =
            (self.unplanned.as_ref()).map(|(table, it)| (table, it.episode, it.variant as usize));
        let steps = running.or(expected).filter(|_| !self.is_cold).map_or(
            0,
            |(table, episode, variant)| {
                table.episodes[episode as usize].variants[variant]
                    .steps
                    .len()
            },
        );
        steps as f64 * CHECK_S
    }

    pub(super) fn is_worth_checking(&self) -> bool {
        self.unchecked_s() <= TOLERANCE_S + self.worth_s
    }

    /// Whether an episode has asked for `path`, other than as its own program.
    pub fn has_foreseen(&self, path: &Name) -> bool {
        *path != self.trigger && self.progress.as_ref().is_some_and(|it| it.has_asked(path))
    }

    pub fn policy(&self) -> Policy {
        let progress = self.progress.as_ref();
        Policy {
            is_early: self.source.is_early(),
            miss: if self.is_cold {
                MissKind::Data
            } else {
                MissKind::None
            },
            hits: progress.map(|it| it.hits),
            is_verified: self.is_verified,
            is_in_doubt: progress.is_some_and(|it| it.is_in_doubt),
            needs_overlap: self.source == Source::Linker,
            window_bytes: self.window_bytes,
            depth: if progress.is_some_and(Progress::is_held) {
                0
            } else {
                usize::MAX
            },
        }
    }
}
