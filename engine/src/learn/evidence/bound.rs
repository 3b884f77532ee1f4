//! Bounds a set in a way that commutes with union.
//!
//! Items come in a fixed order, and each belongs to a group. One is kept if the items before it
//! have filled neither its group's room nor the total. More items can only fill a room sooner, so
//! what is cut from a part would also be cut from the whole.

use std::hash::Hash;

use foldhash::HashMap;

use crate::tuning::merge::{
    EPISODE_EVIDENCE_BYTES, EVIDENCE_BYTES, MAX_COUNTED_HOSTS, MAX_COUNTED_USES,
    RULE_EVIDENCE_BYTES,
};

/// The limits of evidence. Tests make them small.
#[derive(Clone, Copy, Debug)]
pub struct Rooms {
    pub bytes: usize,
    pub episode_bytes: usize,
    pub rule_bytes: usize,
    pub uses: usize,
    pub hosts_of_a_name: usize,
}

impl Default for Rooms {
    fn default() -> Self {
        Self {
            bytes: EVIDENCE_BYTES,
            episode_bytes: EPISODE_EVIDENCE_BYTES,
            rule_bytes: RULE_EVIDENCE_BYTES,
            uses: MAX_COUNTED_USES,
            hosts_of_a_name: MAX_COUNTED_HOSTS,
        }
    }
}

pub struct Bound<G> {
    left: usize,
    left_in: HashMap<G, usize>,
}

impl<G: Eq + Hash> Bound<G> {
    pub fn new(total: usize) -> Self {
        Self {
            left: total,
            left_in: HashMap::default(),
        }
    }

    /// Whether to keep the next item, whose `group` has `room` in all.
    pub fn admit(&mut self, group: G, room: usize, cost: usize) -> bool {
        if self.is_spent() {
            return false;
        }
        let left_in_group = self.left_in.entry(group).or_insert(room);
        let is_kept = *left_in_group > 0;
        // A group is charged no more than its room. Or an item that pushes out a larger one would
        // free some of the total, for items that a part has already lost.
        let cost = cost.min(*left_in_group);
        *left_in_group -= cost;
        self.left = self.left.saturating_sub(cost);
        is_kept
    }

    pub fn is_spent(&self) -> bool {
        self.left == 0
    }

    pub fn is_full(&self, group: &G) -> bool {
        self.left_in.get(group) == Some(&0)
    }
}
