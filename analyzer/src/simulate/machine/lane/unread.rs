//! The blocks that count against a lane's budget: fetched for a run, and not read since.
//!
//! The agent is not told of evictions, so they free nothing here either.

use engine::planner::{Cause, RunId};
use foldhash::HashMap;

use crate::simulate::units::{BlockKey, Nanos};

/// How long the agent lets guesses stand that no episode's end settles.
const RULE_LIFE: Nanos = Nanos(5_000_000_000);
const EARLY_LIFE: Nanos = Nanos(20 * 60_000_000_000);

#[derive(Default)]
pub(in crate::simulate::machine) struct Unread {
    owners: HashMap<BlockKey, RunId>,
    /// When each run is given up on, and what has been fetched for it.
    runs: HashMap<RunId, (Nanos, Vec<BlockKey>)>,
    next_expiry: Nanos,
}

impl Unread {
    pub fn len(&self) -> u64 {
        self.owners.len() as u64
    }

    pub fn add(&mut self, key: BlockKey, run: RunId, cause: Cause, now: Nanos) {
        let life = match cause {
            Cause::Episode(_) => Nanos(u64::MAX),
            Cause::Rule(_) => RULE_LIFE,
            Cause::Follower(_) | Cause::Startup => EARLY_LIFE,
        };
        let (expiry, keys) = self.runs.entry(run).or_insert((now + life, Vec::new()));
        self.next_expiry = self.next_expiry.min(*expiry);
        keys.push(key);
        self.owners.insert(key, run);
    }

    pub fn read(&mut self, keys: impl Iterator<Item = BlockKey>) {
        if !self.owners.is_empty() {
            keys.for_each(|key| _ = self.owners.remove(&key));
        }
    }

    pub fn write_off(&mut self, run: RunId) {
        for key in self.runs.remove(&run).unwrap_or_default().1 {
            if self.owners.get(&key) == Some(&run) {
                self.owners.remove(&key);
            }
        }
    }

    pub fn expire(&mut self, now: Nanos) {
        if now < self.next_expiry {
            return;
        }
        let expired = self.runs.iter().filter(|(_, (expiry, _))| *expiry <= now);
        let expired: Vec<RunId> = expired.map(|(&run, _)| run).collect();
        expired.into_iter().for_each(|run| self.write_off(run));
        let expiries = self.runs.values().map(|(expiry, _)| *expiry);
        self.next_expiry = expiries.min().unwrap_or(Nanos(u64::MAX));
    }
}
