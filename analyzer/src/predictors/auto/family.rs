//! What a process's relations have been doing: its children and theirs, and itself.

use super::process::{Process, Seen};
use crate::predictors::recent::Recent;

const MOST_NOTABLE: usize = 24;
/// So that a compiler's hundred headers do not push out its one source file.
const MOST_ALIKE: usize = 3;

#[derive(Default)]
pub(super) struct Family {
    /// Files that broke a routine, the latest first.
    pub notable: Vec<Seen>,
    /// The first file of each of the latest children, which is mostly its program; the latest first.
    pub children: [u64; 4],
}

pub(super) struct Families {
    /// By the id of the process at the head.
    families: Recent<u64, Family>,
    last_id: u64,
}

impl Default for Families {
    fn default() -> Self {
        Self {
            families: Recent::with_slots(12),
            last_id: 0,
        }
    }
}

impl Families {
    pub fn new_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    /// The family of `process` itself, of its parent and of its grandparent.
    pub fn around(&self, process: &Process) -> [&Family; 3] {
        static UNKNOWN: Family = Family {
            notable: Vec::new(),
            children: [0; 4],
        };
        heads(process).map(|head| self.families.get(&head).unwrap_or(&UNKNOWN))
    }

    /// Takes the next reference of `process`.
    pub fn note(&mut self, process: &Process, seen: &Seen, is_notable: bool) {
        if process.age == 0 {
            let siblings =
                &mut (self.families.entry(process.ancestors[0], Family::default)).children;
            siblings.rotate_right(1);
            siblings[0] = seen.file.0;
        }
        if is_notable && !seen.is_exec {
            for head in heads(process) {
                self.families.entry(head, Family::default).add(seen);
            }
        }
    }

    pub fn bytes(&self) -> usize {
        self.families.bytes() + self.families.len() * MOST_NOTABLE / 2 * size_of::<Seen>()
    }
}

fn heads(process: &Process) -> [u64; 3] {
    [process.id, process.ancestors[0], process.ancestors[1]]
}

impl Family {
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
