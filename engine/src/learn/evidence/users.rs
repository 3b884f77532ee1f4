//! Which hosts have used which names, both as hashes.
//!
//! Where there is no room for all, the hosts with the lowest hashes are kept. So a count can be too
//! low, and never too high.

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::adopted::Adopted;
use super::bound::{Bound, Rooms};
use super::hash::{hash, name_hash};
use crate::Name;
use crate::table::Table;

const HOST_SALT: u64 = u64::from_le_bytes(*b"ff-hosts");

/// Tells a host from the others, alike in every merge. So a guess at its name can be tested, and a
/// file that holds one is not for others to read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct HostId(pub(super) u64);

impl HostId {
    pub fn of(name: &[u8]) -> Self {
        Self(hash(HOST_SALT, name))
    }
}

/// Each host with each name that it has used, in order.
#[derive(Clone, Debug, Default)]
pub struct Users(pub Vec<(HostId, u64)>);

impl Users {
    pub fn of(table: &Table, host: HostId, adopted: &Adopted) -> Self {
        let used = table.files.iter().filter(|it| !adopted.contains(&it.path));
        Self(used.map(|it| (host, name_hash(&it.path))).collect())
    }

    pub fn extend(&mut self, other: Self) {
        self.0.extend(other.0);
    }

    pub fn settle(&mut self, rooms: &Rooms) {
        // The stable sort merges two sorted halves in one pass.
        self.0.sort();
        self.0.dedup();
        let mut bound = Bound::new(rooms.uses);
        (self.0).retain(|&(_, name)| bound.admit(name, rooms.hosts_of_a_name, 1));
    }

    pub fn counts(&self) -> Counts {
        let mut counts = HashMap::default();
        for &(_, name) in &self.0 {
            *counts.entry(name).or_default() += 1;
        }
        Counts(counts)
    }
}

/// The hosts of each name. One has used it even if none is on record.
pub struct Counts(HashMap<u64, usize>);

impl Counts {
    pub fn reaches(&self, name: &Name, hosts: usize) -> bool {
        hosts <= 1 || self.0.get(&name_hash(name)).is_some_and(|&it| it >= hosts)
    }

    pub fn most(&self) -> usize {
        self.0.values().copied().max().unwrap_or(1)
    }
}
