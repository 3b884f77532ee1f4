//! The evidence of one table, and the union of that of many.

use super::adopted::Adopted;
use super::bound::{Bound, Rooms};
use super::hash::hash;
use super::sample::Sample;
use super::users::{HostId, Users};
use crate::Name;
use crate::table::Table;

/// What some tables say.
#[derive(Clone, Debug)]
pub struct Evidence {
    /// An empty table that says how they were trained.
    pub(super) training: Table,
    /// In order of priority.
    pub(super) samples: Vec<Sample>,
    pub(super) users: Users,
    pub(super) rooms: Rooms,
}

impl Evidence {
    /// `content` tells `table` from every other. It vouches for the names that `host` has not just
    /// `adopted`, and without a host for none.
    pub fn of(table: &Table, content: &[u8], host: Option<HostId>, adopted: &Adopted) -> Self {
        let source = hash(host.map_or(0, |it| it.0), content);
        let mut evidence = Self {
            training: training_of(table),
            samples: Sample::all_of(table, source),
            users: host.map_or_else(Users::default, |it| Users::of(table, it, adopted)),
            rooms: Rooms::default(),
        };
        evidence.settle();
        evidence
    }

    /// An empty table with the predictor and the options that all this was trained with.
    pub fn training(&self) -> &Table {
        &self.training
    }

    /// Takes in `other`, which must have the same [training](Self::training). What both have counts once.
    pub fn add(&mut self, other: Self) {
        self.samples.extend(other.samples);
        self.users.extend(other.users);
        self.settle();
    }

    /// Every name in it, most of them many times.
    pub fn names(&self) -> impl Iterator<Item = &Name> {
        self.samples.iter().flat_map(|it| {
            let paths = it.steps.iter().map(|step| &step.path);
            it.subject.names().iter().chain(&it.aliases).chain(paths)
        })
    }

    /// The most hosts that are known to share one name.
    pub fn most_hosts(&self) -> usize {
        self.users.counts().most()
    }

    pub(super) fn settle(&mut self) {
        (self.samples).sort_by(|a, b| a.priority().total_cmp(&b.priority()).then(a.id.cmp(&b.id)));
        self.samples.dedup_by_key(|it| it.id);
        let mut bound = Bound::new(self.rooms.bytes);
        (self.samples).retain(|it| bound.admit(it.subject.clone(), it.room(&self.rooms), it.bytes));
        self.users.settle(&self.rooms);
    }
}

pub(super) fn training_of(table: &Table) -> Table {
    Table {
        predictor: table.predictor.clone(),
        filtered: table.filtered,
        stream: table.stream,
        ..Table::default()
    }
}
