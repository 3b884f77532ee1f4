//! The reads of one host, held in memory, since hints come from their future.

use std::ops::Range;

use engine::event::Comm;
use foldhash::HashMap;
use store::trace::Host;

use super::error::{Error, MOST_ACCESSES};
use crate::simulate::stream::{self, Rules};
use crate::simulate::units::{BlockKey, FileKey, Nanos};

/// Numbers the blocks that the trace reads, so that neighbours in a file are neighbours here.
pub(super) type BlockId = u32;

/// A read as the trace gives it.
pub(super) struct Recorded {
    pub at: Nanos,
    pub program: Comm,
    pub file: FileKey,
    pub blocks: Range<u64>,
}

pub(super) struct Read {
    /// When it would come if nothing ever waited.
    pub at: Nanos,
    /// An index into [`Workload::programs`].
    pub program: usize,
    pub blocks: Range<BlockId>,
}

pub(super) struct Workload {
    pub reads: Vec<Read>,
    pub programs: Vec<Comm>,
    pub blocks: Vec<BlockKey>,
    /// When the last event of any kind would come.
    pub end: Nanos,
}

impl Workload {
    pub fn of(host: &Host, rules: &Rules) -> Result<Self, Error> {
        let mut calls = stream::Calls::new(*rules, stream::Detail::of(host)?);
        let (mut recorded, mut accesses, mut end) = (Vec::new(), 0, Nanos(0));
        for event in host.events() {
            let call = calls.call(event.map_err(crate::simulate::Error::from)?)?;
            end = call.at;
            accesses += call.blocks.end - call.blocks.start;
            if accesses > MOST_ACCESSES {
                return Err(Error::TooLong);
            }
            if !call.blocks.is_empty() {
                recorded.push(Recorded {
                    at: call.at,
                    program: call.event.comm,
                    file: call.file,
                    blocks: call.blocks,
                });
            }
        }
        Ok(Self::new(&recorded, end))
    }

    pub fn new(recorded: &[Recorded], end: Nanos) -> Self {
        let blocks = distinct_blocks(recorded);
        let (mut programs, mut numbers) = (Vec::new(), HashMap::default());
        let reads = recorded.iter().map(|read| {
            let first = (read.file, read.blocks.start);
            let start = blocks.partition_point(|key| (key.file, key.index) < first) as BlockId;
            Read {
                at: read.at,
                program: *numbers.entry(read.program).or_insert_with(|| {
                    programs.push(read.program);
                    programs.len() - 1
                }),
                blocks: start..start + (read.blocks.end - read.blocks.start) as BlockId,
            }
        });
        Self {
            reads: reads.collect(),
            programs,
            blocks,
            end,
        }
    }

    /// Whether `block` comes straight after `block - 1` in one file.
    pub fn continues(&self, block: BlockId) -> bool {
        let before = block.checked_sub(1).map(|id| self.blocks[id as usize]);
        before.is_some_and(|key| {
            self.blocks.get(block as usize) == Some(&key.file.block(key.index + 1))
        })
    }
}

fn distinct_blocks(recorded: &[Recorded]) -> Vec<BlockKey> {
    let mut runs: Vec<&Recorded> = recorded.iter().collect();
    runs.sort_unstable_by_key(|read| (read.file, read.blocks.start));
    let mut blocks: Vec<BlockKey> = Vec::new();
    for read in runs {
        let last = blocks.last().filter(|key| key.file == read.file);
        let start = read.blocks.start.max(last.map_or(0, |key| key.index + 1));
        blocks.extend((start..read.blocks.end).map(|index| read.file.block(index)));
    }
    blocks
}
