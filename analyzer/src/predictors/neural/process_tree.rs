//! What each process and its descendants have been doing.

use super::process::{Process, Seen};
use crate::predictors::recent::Recent;

const MOST_NOTABLE: usize = 24;
/// So that a compiler's hundred headers do not push out its one source file.
const MOST_ALIKE: usize = 3;

#[derive(Default)]
pub(super) struct Subtree {
    /// Files that broke a routine, the latest first.
    pub notable: Vec<Seen>,
    /// The first file of each of the latest children, which is mostly its program; the latest first.
    pub children: [u64; 4],
}

pub(super) struct ProcessTree {
    /// By the id of the process at the root.
    subtrees: Recent<u64, Subtree>,
    last_id: u64,
}

impl Default for ProcessTree {
    fn default() -> Self {
        Self {
            subtrees: Recent::with_slots(12),
            last_id: 0,
        }
    }
}

impl ProcessTree {
    pub fn new_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    /// The subtree of `process` itself, of its parent and of its grandparent.
    pub fn around(&self, process: &Process) -> [&Subtree; 3] {
        static UNKNOWN: Subtree = Subtree {
            notable: Vec::new(),
            children: [0; 4],
        };
        roots(process).map(|root| self.subtrees.get(&root).unwrap_or(&UNKNOWN))
    }

    /// Takes the next reference of `process`.
    pub fn note(&mut self, process: &Process, seen: &Seen, is_notable: bool) {
        if process.age == 0 {
            let siblings =
                &mut (self.subtrees.entry(process.ancestors[0], Subtree::default)).children;
            siblings.rotate_right(1);
            siblings[0] = seen.file.0;
        }
        if is_notable && !seen.is_exec {
            for root in roots(process) {
                self.subtrees.entry(root, Subtree::default).add(seen);
            }
        }
    }

    pub fn bytes(&self) -> usize {
        self.subtrees.bytes() + self.subtrees.len() * MOST_NOTABLE / 2 * size_of::<Seen>()
    }
}

fn roots(process: &Process) -> [u64; 3] {
    [process.id, process.ancestors[0], process.ancestors[1]]
}

impl Subtree {
    fn add(&mut self, seen: &Seen) {
        let mut alike = 1;
        self.notable.retain(|other| {
            let is_alike = other.parts.ending == seen.parts.ending && other.file != seen.file;
            alike += usize::from(is_alike);
            other.file != seen.file && (!is_alike || alike <= MOST_ALIKE)
        });
        self.notable.truncate(MOST_NOTABLE - 1);
        self.notable.insert(0, *seen);
    }

    /// The notable files with this ending, the latest first.
    pub fn ending_in(&self, ending: u64) -> impl Iterator<Item = &Seen> {
        (self.notable.iter()).filter(move |seen| seen.parts.ending == ending)
    }
}
