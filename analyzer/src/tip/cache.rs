//! The buffers, and the choice of the block that is worth least.
//!
//! Each estimator holds some of the cached blocks, and knows what the cheapest of them is worth.
//! The lowest bidder gives that block up, and it is replaced only if nobody else holds it or
//! values it more. That finds the block whose highest value is lowest, without valuing them all.

use std::collections::BTreeSet;

use super::costs::Costs;
use super::disclosure::{Disclosure, Position};
use super::lru::Lru;
use super::workload::BlockId;

/// Rates and hit counts remember about this many times the cache's size in accesses.
const MEMORY: f64 = 4.0;

/// The estimator of one program's hints.
#[derive(Default)]
struct Hinted {
    /// The position of the next access.
    next: Position,
    /// The next use of each block that it holds.
    held: BTreeSet<Position>,
    /// Its recent accesses.
    accesses: f64,
}

#[derive(Clone, Copy)]
enum Estimator {
    AfterHint,
    Unhinted,
    Hinted(usize),
}

pub(super) struct Cache<'a> {
    disclosure: &'a Disclosure,
    costs: Costs,
    capacity: usize,
    free: usize,
    cached: Vec<bool>,
    unhinted: Lru,
    /// Blocks last read under a hint have a list of their own. On the other one, a hinted scan
    /// would push an unhinted program's working set out of sight.
    after_hint: Lru,
    hinted: Vec<Hinted>,
    /// The programs that hold any block.
    holders: BTreeSet<usize>,
    /// The program that made the latest access, if it was hinted.
    running: Option<usize>,
    accesses: f64,
    since_estimate: usize,
}

impl<'a> Cache<'a> {
    pub fn new(disclosure: &'a Disclosure, costs: Costs, blocks: usize, capacity: usize) -> Self {
        Self {
            disclosure,
            costs,
            capacity,
            free: capacity,
            cached: vec![false; blocks],
            unhinted: Lru::new(blocks, capacity),
            after_hint: Lru::new(blocks, capacity),
            hinted: disclosure.lists.iter().map(|_| Hinted::default()).collect(),
            holders: BTreeSet::new(),
            running: None,
            accesses: 1.0,
            since_estimate: 0,
        }
    }

    pub fn contains(&self, block: BlockId) -> bool {
        self.cached[block as usize]
    }

    /// The benefit of prefetching the block at `position` of a program's list.
    pub fn benefit(&self, program: usize, position: Position) -> f64 {
        self.rate(program) * self.costs.prefetch(position - self.hinted[program].next)
    }

    /// What `block` is worth to a program, and where it is next used, if it is.
    pub fn worth(&self, program: usize, block: BlockId) -> Option<(f64, Position)> {
        let position = self.next_use(program, block)?;
        Some((self.worth_at(program, position), position))
    }

    pub fn free_buffers(&self) -> usize {
        self.free
    }

    /// Takes a free buffer.
    pub fn take_buffer(&mut self) {
        self.free -= 1;
    }

    /// Frees the buffer that is worth least, if that is less than `benefit`. Returns its block.
    pub fn evict(&mut self, benefit: f64) -> Option<BlockId> {
        loop {
            let (cost, estimator) = self.lowest_bid().filter(|bid| bid.0 < benefit)?;
            let block = self.release_block(estimator)?;
            if !self.is_saved(block, cost) {
                self.cached[block as usize] = false;
                self.free += 1;
                return Some(block);
            }
        }
    }

    /// Puts `block` into a buffer that was taken, on behalf of a program's hints or of nobody's.
    pub fn fill(&mut self, block: BlockId, program: Option<usize>) {
        self.cached[block as usize] = true;
        match program.and_then(|program| Some((program, self.next_use(program, block)?))) {
            Some((program, position)) => self.hold(program, position),
            None => {
                self.after_hint.remove(block);
                self.unhinted.touch(block);
            }
        }
    }

    /// Learns from an unhinted access, before the block is fetched.
    pub fn count_unhinted(&mut self, block: BlockId) {
        self.running = None;
        if !self.unhinted.credit(block) {
            self.after_hint.credit(block);
        }
        self.count();
    }

    pub fn count_hinted(&mut self, program: usize) {
        self.running = Some(program);
        self.hinted[program].accesses += 1.0;
        self.count();
    }

    /// Moves a program on to `position`, past hints that it has read or skipped.
    pub fn advance(&mut self, program: usize, position: Position) {
        while self.hinted[program].next < position {
            let hinted = &mut self.hinted[program];
            let block = self.disclosure.lists[program][hinted.next as usize];
            hinted.held.remove(&hinted.next);
            hinted.next += 1;
            if self.contains(block) {
                self.after_hint.touch(block);
                if let Some(next) = self.next_use(program, block) {
                    self.hold(program, next);
                }
            }
        }
        if self.hinted[program].held.is_empty() {
            self.holders.remove(&program);
        }
    }

    fn count(&mut self) {
        self.accesses += 1.0;
        self.since_estimate += 1;
        if self.since_estimate < (self.capacity / 16).clamp(16, 1024) {
            return;
        }
        let period = std::mem::take(&mut self.since_estimate) as f64;
        let decay = (-period / (MEMORY * self.capacity.max(64) as f64)).exp();
        self.accesses *= decay;
        for hinted in &mut self.hinted {
            hinted.accesses *= decay;
        }
        self.unhinted.estimate(decay, self.accesses);
        self.after_hint.estimate(decay, self.accesses);
    }

    /// A program's share of all accesses, which makes its estimates comparable with others'.
    /// The running one counts in full, or a short program would end before it had earned a buffer.
    fn rate(&self, program: usize) -> f64 {
        match self.running == Some(program) {
            true => 1.0,
            false => self.hinted[program].accesses / self.accesses,
        }
    }

    fn next_use(&self, program: usize, block: BlockId) -> Option<Position> {
        let from = self.hinted[program].next;
        self.disclosure.next_use(block, program, from)
    }

    fn worth_at(&self, program: usize, position: Position) -> f64 {
        self.rate(program) * self.costs.eject(position - self.hinted[program].next)
    }

    fn hold(&mut self, program: usize, position: Position) {
        self.hinted[program].held.insert(position);
        self.holders.insert(program);
    }

    fn lowest_bid(&self) -> Option<(f64, Estimator)> {
        let listed = |list: &Lru, estimator| {
            Some((list.marginal_hit_ratio()? * self.costs.miss(), estimator))
        };
        let hinted = self.holders.iter().filter_map(|&program| {
            let furthest = *self.hinted[program].held.last()?;
            Some((self.worth_at(program, furthest), Estimator::Hinted(program)))
        });
        listed(&self.after_hint, Estimator::AfterHint)
            .into_iter()
            .chain(listed(&self.unhinted, Estimator::Unhinted))
            .chain(hinted)
            .min_by(|a, b| a.0.total_cmp(&b.0))
    }

    fn release_block(&mut self, estimator: Estimator) -> Option<BlockId> {
        match estimator {
            Estimator::AfterHint => self.after_hint.release_block(),
            Estimator::Unhinted => self.unhinted.release_block(),
            Estimator::Hinted(program) => {
                let held = &mut self.hinted[program].held;
                let position = held.pop_last()?;
                if held.is_empty() {
                    self.holders.remove(&program);
                }
                Some(self.disclosure.lists[program][position as usize])
            }
        }
    }

    /// Whether another estimator holds `block`, or takes it on since it is worth over `cost`.
    fn is_saved(&mut self, block: BlockId, cost: f64) -> bool {
        if self.unhinted.holds(block) || self.after_hint.holds(block) {
            return true;
        }
        let next_owner = self.disclosure.interested(block).find_map(|program| {
            let (worth, position) = self.worth(program, block)?;
            let holds = self.hinted[program].held.contains(&position);
            (holds || worth > cost).then_some((program, position))
        });
        next_owner
            .map(|(program, position)| self.hold(program, position))
            .is_some()
    }
}
