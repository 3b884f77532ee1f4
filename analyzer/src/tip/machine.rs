//! Plays the reads of a workload through the cache and the disks.

use std::ops::Range;

use engine::profile::Profile;

use super::array::{Array, Fetch};
use super::cache::Cache;
use super::costs::Costs;
use super::disclosure::{Disclosure, Position};
use super::workload::{BlockId, Read, Workload};
use crate::simulate::units::Nanos;

/// The hardware of one simulation.
#[derive(Clone, Copy)]
pub(super) struct Hardware<'a> {
    pub profile: &'a Profile,
    pub disks: u8,
    pub block_bytes: u64,
    pub cache_blocks: usize,
    pub readahead_blocks: u32,
}

/// Counts of blocks, but for `requests`.
#[derive(Clone, Debug, Default)]
pub(super) struct Counters {
    pub accesses: u64,
    pub misses: u64,
    pub requests: u64,
    pub fetched: u64,
    pub prefetched: u64,
    /// Prefetched, and read before they were evicted.
    pub used: u64,
    pub late: u64,
    pub evictions: u64,
    pub wait: Nanos,
    pub wait_by_program: Vec<Nanos>,
}

#[derive(Clone, Copy, Default)]
struct Buffer {
    fetch: Fetch,
    /// Prefetched for a hint, and not read since.
    awaits_use: bool,
}

pub(super) struct Machine<'a> {
    workload: &'a Workload,
    disclosure: &'a Disclosure,
    horizon: u32,
    readahead_blocks: u32,
    cache: Cache<'a>,
    array: Array,
    buffers: Vec<Buffer>,
    /// For each program, how far its list is known to be cached.
    checked: Vec<Position>,
    /// For each program, the blocks that it has last read in sequence.
    runs: Vec<Range<BlockId>>,
    pub counters: Counters,
}

impl<'a> Machine<'a> {
    pub fn new(workload: &'a Workload, disclosure: &'a Disclosure, hardware: Hardware) -> Self {
        let costs = Costs::new(hardware.profile, hardware.block_bytes);
        let (blocks, programs) = (workload.blocks.len(), workload.programs.len());
        let capacity = hardware.cache_blocks.max(1);
        Self {
            workload,
            disclosure,
            horizon: costs.horizon,
            readahead_blocks: hardware.readahead_blocks,
            cache: Cache::new(disclosure, costs, blocks, capacity),
            array: Array::new(hardware.profile, hardware.disks, hardware.block_bytes),
            buffers: vec![Buffer::default(); blocks],
            checked: vec![0; programs],
            runs: vec![0..0; programs],
            counters: Counters {
                wait_by_program: vec![Nanos(0); programs],
                ..Counters::default()
            },
        }
    }

    #[cfg(test)]
    pub fn contains(&self, block: BlockId) -> bool {
        self.cache.contains(block)
    }

    /// Plays the workload's read number `index`.
    pub fn play(&mut self, index: usize) {
        let read = &self.workload.reads[index];
        self.array.pass(read.at + self.counters.wait);
        let began = self.array.now;
        self.count(read);
        let run = &mut self.runs[read.program];
        let goes_on = run.end == read.blocks.start && self.workload.continues(run.end);
        *run = if goes_on {
            run.start
        } else {
            read.blocks.start
        }..read.blocks.end;
        match self.disclosure.positions[index] {
            Some(first) => (first..)
                .zip(read.blocks.clone())
                .for_each(|(position, block)| self.read_hinted(read.program, position, block)),
            None => (read.blocks.clone()).for_each(|block| self.read_unhinted(read, block)),
        }
        self.counters.wait += self.array.now - began;
        self.counters.wait_by_program[read.program] += self.array.now - began;
    }

    fn count(&mut self, read: &Read) {
        for block in read.blocks.clone() {
            let (buffer, cached) = (self.buffers[block as usize], self.cache.contains(block));
            let missed = !cached || !self.array.is_done(buffer.fetch);
            self.counters.accesses += 1;
            self.counters.misses += u64::from(missed);
            self.counters.late += u64::from(missed && buffer.awaits_use);
        }
    }

    fn read_hinted(&mut self, program: usize, position: Position, block: BlockId) {
        self.cache.count_hinted(program);
        self.cache.advance(program, position);
        if !self.cache.contains(block) && self.take_buffer(f64::INFINITY) {
            self.fetch_cluster(program, block, true);
        }
        self.prefetch(program, position + 1);
        self.consume(block);
        self.cache.advance(program, position + 1);
    }

    fn read_unhinted(&mut self, read: &Read, block: BlockId) {
        self.cache.count_unhinted(block);
        if !self.cache.contains(block) {
            // Readahead starts at the beginning of a file or on a second read, and then grows.
            let run = &self.runs[read.program];
            let from_start = self.workload.blocks[run.start as usize].index == 0;
            let ahead = match from_start || *run != read.blocks {
                true => (2 * run.len() as u32).max(4).min(self.readahead_blocks),
                false => 0,
            };
            let limit = read.blocks.end.max(block.saturating_add(ahead));
            let mut end = block;
            while (end == block || end < limit && self.joins(end) && !self.cache.contains(end))
                && self.take_buffer(f64::INFINITY)
            {
                end += 1;
            }
            self.fetch(block..end, None, true);
        }
        self.consume(block);
        self.cache.fill(block, None);
    }

    fn consume(&mut self, block: BlockId) {
        let buffer = &mut self.buffers[block as usize];
        self.counters.used += u64::from(std::mem::take(&mut buffer.awaits_use));
        self.array.wait(buffer.fetch);
    }

    /// Fetches a program's missing blocks in order, while each is worth a buffer.
    fn prefetch(&mut self, program: usize, from: Position) {
        let list = &self.disclosure.lists[program];
        let end = (from - 1)
            .saturating_add(self.horizon)
            .min(list.len() as Position);
        self.checked[program] = self.checked[program].max(from);
        while self.checked[program] < end {
            let position = self.checked[program];
            let block = list[position as usize];
            if !self.cache.contains(block) {
                // Buffers come free one by one. Spending each at once would make a request of every
                // block, so a run waits for as many as it needs, or as the reader has left to read.
                let lead = (position - from) as usize;
                let run = (block + 1..).zip(&list[position as usize + 1..]).take(lead);
                let joins = |&(next, &hinted): &(BlockId, &BlockId)| {
                    next == hinted && self.joins(next) && !self.cache.contains(next)
                };
                let buffers = 1 + run.take_while(joins).count();
                if !self.take_one_of(buffers, self.cache.benefit(program, position)) {
                    return;
                }
                self.fetch_cluster(program, block, false);
            }
            if self.checked[program] < position {
                // An earlier block paid for this one; fetching that back now would never end.
                return;
            }
            self.checked[program] = position + 1;
        }
    }

    /// Fetches `block`, which has a buffer, with the hinted neighbours that are worth one. A
    /// neighbour that comes along saves a request later, so it is worth what ejecting it costs.
    fn fetch_cluster(&mut self, program: usize, block: BlockId, urgent: bool) {
        let mut cluster = block..block + 1;
        while self.joins(cluster.end) && self.joins_cluster(program, cluster.end) {
            cluster.end += 1;
        }
        while self.joins(cluster.start) && self.joins_cluster(program, cluster.start - 1) {
            cluster.start -= 1;
        }
        self.fetch(cluster.clone(), Some(program), urgent);
        for member in cluster.filter(|&member| member != block || !urgent) {
            self.buffers[member as usize].awaits_use = true;
            self.counters.prefetched += 1;
        }
    }

    fn joins_cluster(&mut self, program: usize, block: BlockId) -> bool {
        !self.cache.contains(block)
            && (self.cache.worth(program, block)).is_some_and(|(worth, _)| self.take_buffer(worth))
    }

    /// Whether one request can hold `block` and the one before it.
    fn joins(&self, block: BlockId) -> bool {
        self.workload.continues(block)
            && !self
                .array
                .starts_stripe(self.workload.blocks[block as usize])
    }

    fn take_buffer(&mut self, benefit: f64) -> bool {
        self.take_one_of(1, benefit)
    }

    /// Takes a buffer if `buffers` of them can be freed, each for less than `benefit`.
    fn take_one_of(&mut self, buffers: usize, benefit: f64) -> bool {
        while self.cache.free_buffers() < buffers {
            let Some(evicted) = self.cache.evict(benefit) else {
                return false;
            };
            self.counters.evictions += 1;
            self.buffers[evicted as usize].awaits_use = false;
            for program in self.disclosure.interested(evicted) {
                if let Some((_, position)) = self.cache.worth(program, evicted) {
                    self.checked[program] = self.checked[program].min(position);
                }
            }
        }
        self.cache.take_buffer();
        true
    }

    fn fetch(&mut self, blocks: Range<BlockId>, program: Option<usize>, urgent: bool) {
        let first = self.workload.blocks[blocks.start as usize];
        let fetch = self.array.fetch(first, blocks.len() as u64, urgent);
        self.counters.requests += 1;
        self.counters.fetched += blocks.len() as u64;
        for block in blocks {
            self.buffers[block as usize].fetch = fetch;
            self.cache.fill(block, program);
        }
    }
}
