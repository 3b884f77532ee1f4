//! The block cache. A block takes its place when it is requested, as in Linux.

use super::device::Ticket;
use super::index::{ChunkId, Index};
use super::policy::{Replacement, Slot};
use super::units::{BlockKey, Nanos};

/// Why a block is in the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Origin {
    /// A program has read it.
    Demand,
    Readahead,
    /// A prefetch asked for it at this time.
    Prefetch(Nanos),
}

pub(super) struct Block {
    key: BlockKey,
    chunk: ChunkId,
    /// The request that brings it.
    pub ticket: Ticket,
    origin: Origin,
    /// Reading this block starts the next readahead: (blocks to the window's end, its size).
    pub mark: Option<(u32, u32)>,
}

pub(super) struct Cache {
    capacity: usize,
    index: Index,
    blocks: Vec<Block>,
    vacant: Vec<Slot>,
    policy: Box<dyn Replacement>,
    pub evictions: u64,
}

impl Cache {
    pub fn new(capacity: u64, policy: Box<dyn Replacement>) -> Self {
        let mut cache = Self {
            capacity: 0,
            index: Index::default(),
            blocks: Vec::new(),
            vacant: Vec::new(),
            policy,
            evictions: 0,
        };
        cache.resize(capacity);
        cache
    }

    pub fn capacity(&self) -> u64 {
        self.capacity as u64
    }

    /// There is always room for the one block that is being read.
    pub fn resize(&mut self, capacity: u64) {
        self.capacity = capacity.clamp(1, u64::from(Slot::MAX - 1)) as usize;
        while self.len() > self.capacity {
            let slot = self.evict();
            self.vacant.extend(slot);
        }
    }

    pub fn find(&self, key: BlockKey) -> Option<Slot> {
        self.index.find(key)
    }

    pub fn block(&mut self, slot: Slot) -> &mut Block {
        &mut self.blocks[slot as usize]
    }

    /// Adds a block that is not here.
    pub fn insert(&mut self, key: BlockKey, ticket: Ticket, origin: Origin) -> Slot {
        let reused = if self.len() == self.capacity {
            self.evict()
        } else {
            self.vacant.pop()
        };
        let slot = reused.unwrap_or(self.blocks.len() as Slot);
        let block = Block {
            key,
            chunk: self.index.insert(key, slot),
            ticket,
            origin,
            mark: None,
        };
        match self.blocks.get_mut(slot as usize) {
            Some(old) => *old = block,
            None => self.blocks.push(block),
        }
        self.policy.admit(slot, key);
        slot
    }

    /// Notes that a program has read the block, and says what had brought it.
    pub fn access(&mut self, slot: Slot) -> Origin {
        let block = &mut self.blocks[slot as usize];
        self.policy.access(Some(slot), block.key);
        std::mem::replace(&mut block.origin, Origin::Demand)
    }

    /// Notes an access that did without its block.
    pub fn pass_over(&mut self, key: BlockKey) {
        self.policy.access(self.find(key), key);
    }

    pub fn refresh(&mut self, slot: Slot) {
        self.policy.refresh(slot);
    }

    fn len(&self) -> usize {
        self.blocks.len() - self.vacant.len()
    }

    fn evict(&mut self) -> Option<Slot> {
        let slot = self.policy.evict()?;
        let block = &self.blocks[slot as usize];
        self.index.remove(block.key, block.chunk);
        self.evictions += 1;
        Some(slot)
    }
}
