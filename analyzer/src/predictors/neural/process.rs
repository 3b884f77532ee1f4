//! What `neural` knows about one process.

use engine::event::{Event, Op};

use super::tracker::{Position, Tracker};
use crate::predictors::key::{Parts, chain, folder_digest};
use crate::predictors::recent::Recent;
use crate::predictors::{Key, Reference};

/// How many of its latest files a process keeps.
pub(super) const DEPTH: usize = 16;

/// A file that was referred to, with what it takes to derive similar names.
#[derive(Clone, Copy, Default)]
pub(super) struct Seen {
    pub file: Key,
    pub parts: Parts,
    /// The folder digest of the files in it, should it be a folder.
    pub inside: u64,
    pub is_exec: bool,
}

impl Seen {
    pub fn of(reference: &Reference<'_>) -> Self {
        let path = &reference.event.path;
        Self {
            file: reference.file,
            parts: Parts::of(path),
            inside: folder_digest(path.as_bytes()),
            is_exec: reference.event.op == Op::Exec,
        }
    }
}

/// How a reference stood to the routine of its program.
#[derive(Clone, Copy)]
pub(super) struct Outcome {
    /// Last time, the program went on to another file from here.
    pub is_notable: bool,
    /// Runs that were the same so far have parted here.
    pub is_branch: bool,
    /// Something has followed the file before.
    pub is_known: bool,
}

/// The latest references of a process.
#[derive(Clone, Default)]
pub(super) struct Past {
    /// The latest first.
    pub files: [Seen; DEPTH],
    /// A digest of all since the last exec.
    pub run: u64,
}

impl Past {
    /// A digest of the latest `order` files.
    pub fn order(&self, order: usize) -> u64 {
        (self.files[..order].iter()).fold(0, |digest, seen| chain(digest, seen.file.0))
    }
}

#[derive(Clone, Default)]
pub(super) struct Process {
    /// Unlike a pid, it is never used again.
    pub id: u64,
    /// The ids of its parent and grandparent. Processes of unknown descent are children of 0.
    pub ancestors: [u64; 2],
    pub past: Past,
    /// How many references it has made.
    pub age: u32,
    /// The executable. Without execs, the name that the process goes by, or its first file.
    pub program: u64,
    pub parent_program: u64,
    /// The first file in which this run differed from others of its program: an interpreter's
    /// script, a compiler's source.
    pub script: Option<Key>,
    /// The latest files that broke its program's routine, the latest first.
    pub deviations: [Key; 2],
    /// The latest file that kept to the routine, and the number of references since.
    pub last_routine: (Key, u32),
    /// A bit for each reference that the model had expected, the latest lowest.
    pub hits: u32,
    /// The latest file that anyone had referred to before, and the number of references since.
    pub last_known: (Key, u32),
    pub since_exec: u32,
    pub logged: Option<Position>,
    pub trackers: [Tracker; 2],
}

impl Process {
    pub fn new(id: u64, parent: Option<&Self>) -> Self {
        let Some(parent) = parent else {
            return Self {
                id,
                ..Self::default()
            };
        };
        let mut child = Self {
            id,
            ancestors: [parent.id, parent.ancestors[0]],
            parent_program: parent.program,
            age: 0,
            logged: None,
            trackers: Default::default(),
            ..parent.clone()
        };
        // What a child does after a fork is not what its parent does after the same files.
        let fork = Seen {
            file: Key(chain(parent.program, 0)),
            ..Seen::default()
        };
        child.push(fork);
        child
    }

    pub fn latest(&self) -> &Seen {
        &self.past.files[0]
    }

    /// Moves past `seen`, which had been given `chance`.
    pub fn advance(&mut self, seen: Seen, event: &Event, outcome: Outcome, chance: f32) {
        if seen.is_exec {
            (self.program, self.script, self.past.run) = (seen.file.0, None, 0);
        } else if self.program == 0 {
            self.program = match event.comm.as_bytes() {
                [] => seen.file.0,
                name => folder_digest(name),
            };
            self.past.run = self.program;
        } else if outcome.is_branch {
            self.script.get_or_insert(seen.file);
        }
        self.hits = self.hits << 1 | u32::from(chance > 0.5);
        if outcome.is_notable {
            self.deviations = [seen.file, self.deviations[0]];
            self.last_routine.1 = self.last_routine.1.saturating_add(1);
        } else {
            self.last_routine = (seen.file, 0);
        }
        self.last_known = match outcome.is_known {
            true => (seen.file, 0),
            false => (self.last_known.0, self.last_known.1.saturating_add(1)),
        };
        self.since_exec = if seen.is_exec {
            0
        } else {
            self.since_exec.saturating_add(1)
        };
        self.age = self.age.saturating_add(1);
        self.push(seen);
    }

    fn push(&mut self, seen: Seen) {
        self.past.files.copy_within(..DEPTH - 1, 1);
        self.past.files[0] = seen;
        self.past.run = chain(self.past.run, seen.file.0);
    }
}

/// Which files have been referred to, by whom and when.
pub(super) struct Opened {
    /// How often, and at what age of the process.
    by_process: Recent<u64, (u32, u32)>,
    /// The value of `clock` at the time.
    by_anyone: Recent<Key, u64>,
    clock: u64,
}

impl Default for Opened {
    fn default() -> Self {
        Self {
            by_process: Recent::with_slots(18),
            by_anyone: Recent::with_slots(19),
            clock: 0,
        }
    }
}

impl Opened {
    pub fn note(&mut self, process: &Process, file: Key) {
        let (times, age) = (self.by_process).entry(chain(process.id, file.0), || (0, 0));
        (*times, *age) = (times.saturating_add(1), process.age);
        self.clock += 1;
        *self.by_anyone.entry(file, || 0) = self.clock;
    }

    /// How often `process` has referred to `file`, and how many references ago it last did.
    pub fn by(&self, process: &Process, file: Key) -> Option<(u32, u32)> {
        let &(times, age) = self.by_process.get(&chain(process.id, file.0))?;
        Some((times, process.age.saturating_sub(age)))
    }

    /// How many references ago anyone last did.
    pub fn by_anyone(&self, file: Key) -> Option<u64> {
        self.by_anyone.get(&file).map(|then| self.clock - then)
    }

    pub fn bytes(&self) -> usize {
        self.by_process.bytes() + self.by_anyone.bytes()
    }
}
