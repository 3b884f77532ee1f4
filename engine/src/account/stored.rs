//! The part of the account that outlives the service.

use foldhash::HashSet;
use serde::{Deserialize, Serialize};

use super::book::{Key, Owner, Record};
use super::ledger::Ledger;
use super::trials::Trial;
use crate::event::Comm;
use crate::filter::below;
use crate::table::{Start, Table};
use crate::tuning::account::MAX_RECORDS;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Stored {
    records: Vec<(Key, Record)>,
    trials: Vec<(Owner, Trial)>,
    launches: u32,
}

impl Stored {
    /// Leaves only the programs, users and mounts that `table` names too. What is excluded or has
    /// been forgotten is in no table, and so is not stored here either.
    pub fn keep_known(&mut self, table: &Table) {
        let launches = table.episodes.iter().filter(|it| it.start == Start::Launch);
        let programs: HashSet<Comm> = (launches.flat_map(|it| &it.triggers))
            .map(|&it| Comm::new(table.file(it).path.file_name()))
            .collect();
        let users: HashSet<u32> = table.episodes.iter().map(|it| it.user).collect();
        let is_known = |it: &Owner| programs.contains(&it.program) && users.contains(&it.uid);
        let mut mounts: HashSet<_> = self.records.iter().map(|it| it.0.mount.clone()).collect();
        mounts.retain(|mount| {
            let mut paths = table.files.iter().map(|it| it.path.as_bytes());
            mount.is_empty() || paths.any(|path| below(path, mount.as_bytes()).is_some())
        });
        (self.records).retain(|(key, _)| is_known(&key.owner) && mounts.contains(&key.mount));
        self.trials.retain(|(owner, _)| is_known(owner));
    }
}

impl Ledger {
    pub fn stored(&self) -> Stored {
        Stored {
            records: self.book.records.clone().into_iter().collect(),
            trials: self.trials.programs.clone().into_iter().collect(),
            launches: self.trials.launches,
        }
    }

    /// Replaces all that earlier predictions have taught.
    pub fn restore(&mut self, stored: Stored) {
        self.book.records = stored.records.into_iter().take(MAX_RECORDS).collect();
        self.trials.programs = stored.trials.into_iter().take(MAX_RECORDS).collect();
        self.trials.launches = stored.launches;
    }
}
