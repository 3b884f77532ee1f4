//! What the programs of a workload say about their future, rightly or wrongly.

use engine::event::Comm;

use super::workload::{BlockId, Workload};

/// An index into one program's list of hinted blocks.
pub(super) type Position = u32;

pub(super) struct Disclosure {
    /// The blocks that each program hints, in order.
    pub lists: Vec<Vec<BlockId>>,
    /// For each read, where it stands in its program's list, if it was disclosed.
    pub positions: Vec<Option<Position>>,
    /// Every hint as (program, position), sorted, for one block after another.
    uses: Vec<(u32, Position)>,
    /// Where each block's part of `uses` starts.
    starts: Vec<u32>,
}

impl Disclosure {
    /// Each read of a program that `hints` is disclosed with the chance `accuracy`. Otherwise
    /// its place in the list goes to some other read of the workload.
    pub fn new(workload: &Workload, accuracy: f64, hints: impl Fn(&Comm) -> bool) -> Self {
        let mut random = fastrand::Rng::with_seed(0);
        let hinting: Vec<bool> = workload.programs.iter().map(hints).collect();
        let mut lists = vec![Vec::new(); hinting.len()];
        let positions = workload.reads.iter().map(|read| {
            let list = hinting[read.program].then_some(&mut lists[read.program])?;
            let position = list.len() as Position;
            if random.f64() < accuracy {
                list.extend(read.blocks.clone());
                return Some(position);
            }
            let other = &workload.reads[random.usize(..workload.reads.len())];
            list.extend(other.blocks.clone().take(read.blocks.len()));
            None
        });
        let positions = positions.collect();
        let (uses, starts) = index(&lists, workload.blocks.len());
        Self {
            lists,
            positions,
            uses,
            starts,
        }
    }

    /// The first hint of `program` for `block` at or after `from`.
    pub fn next_use(&self, block: BlockId, program: usize, from: Position) -> Option<Position> {
        let uses = self.uses_of(block);
        let next = uses.get(uses.partition_point(|&hint| hint < (program as u32, from)))?;
        (next.0 == program as u32).then_some(next.1)
    }

    /// The programs that ever hint `block`.
    pub fn interested(&self, block: BlockId) -> impl Iterator<Item = usize> {
        let mut uses = self.uses_of(block);
        std::iter::from_fn(move || {
            let program = uses.first()?.0;
            uses = &uses[uses.partition_point(|hint| hint.0 == program)..];
            Some(program as usize)
        })
    }

    fn uses_of(&self, block: BlockId) -> &[(u32, Position)] {
        let block = block as usize;
        &self.uses[self.starts[block] as usize..self.starts[block + 1] as usize]
    }
}

/// A counting sort of all hints by block.
fn index(lists: &[Vec<BlockId>], blocks: usize) -> (Vec<(u32, Position)>, Vec<u32>) {
    let mut starts = vec![0; blocks + 1];
    for &block in lists.iter().flatten() {
        starts[block as usize + 1] += 1;
    }
    for block in 0..blocks {
        starts[block + 1] += starts[block];
    }
    let mut uses = vec![(0, 0); starts[blocks] as usize];
    let mut next = starts.clone();
    for (program, list) in (0..).zip(lists) {
        for (position, &block) in (0..).zip(list) {
            uses[next[block as usize] as usize] = (program, position);
            next[block as usize] += 1;
        }
    }
    (uses, starts)
}
