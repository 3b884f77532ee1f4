//! Belady's policy: give up the block whose next use is furthest away.
//!
//! No cache that fetches on demand misses less. It has to know the future, so unlike the rest of
//! the simulator it takes memory in proportion to the trace: 4 bytes an access.

use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::HashMap;

use super::{BlockKey, Replacement, Slot};

/// The number of an access within its trace.
type Position = u32;
const NEVER: Position = Position::MAX;

/// When each block of a trace is used.
#[derive(Default)]
pub(in crate::simulate) struct Future {
    /// The first and the last use of each block.
    uses: HashMap<BlockKey, (Position, Position)>,
    /// For each access, the next one to the same block.
    next: Vec<Position>,
}

impl Future {
    pub const MOST_ACCESSES: u64 = 1 << 30;

    pub fn accesses(&self) -> u64 {
        self.next.len() as u64
    }

    pub fn push(&mut self, key: BlockKey) {
        let position = self.next.len() as Position;
        self.next.push(NEVER);
        self.uses
            .entry(key)
            .and_modify(|(_, last)| {
                self.next[std::mem::replace(last, position) as usize] = position
            })
            .or_insert((position, position));
    }
}

pub(in crate::simulate) struct Belady {
    future: Arc<Future>,
    position: usize,
    /// The next use of each block that has been used already.
    upcoming: HashMap<BlockKey, Position>,
    next_use: Vec<Position>,
    ranking: BTreeSet<(Position, Slot)>,
}

impl Belady {
    pub fn new(future: Arc<Future>) -> Self {
        Self {
            future,
            position: 0,
            upcoming: HashMap::default(),
            next_use: Vec::new(),
            ranking: BTreeSet::new(),
        }
    }

    fn rank(&mut self, slot: Slot, next_use: Position) {
        self.next_use[slot as usize] = next_use;
        self.ranking.insert((next_use, slot));
    }
}

impl Replacement for Belady {
    fn admit(&mut self, slot: Slot, key: BlockKey) {
        if slot as usize == self.next_use.len() {
            self.next_use.push(NEVER);
        }
        let first = || self.future.uses.get(&key).map(|(first, _)| first);
        let next_use = self.upcoming.get(&key).or_else(first).copied();
        self.rank(slot, next_use.unwrap_or(NEVER));
    }

    fn access(&mut self, slot: Option<Slot>, key: BlockKey) {
        let next_use = *self.future.next.get(self.position).unwrap_or(&NEVER);
        self.position += 1;
        self.upcoming.insert(key, next_use);
        if let Some(slot) = slot {
            self.ranking.remove(&(self.next_use[slot as usize], slot));
            self.rank(slot, next_use);
        }
    }

    fn refresh(&mut self, _: Slot) {}

    fn evict(&mut self) -> Option<Slot> {
        self.ranking.pop_last().map(|(_, slot)| slot)
    }
}
