//! What goes into a lane, and what comes out.

use std::hash::BuildHasher;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use store::planner::requests::{Cost, Request};
use store::planner::{Cause, RunId};
use store::table::{Action, File, Step};
use store::{Name, Pages};

use crate::budget::Grant;
use crate::device::Device;

const CONFIRMED_DEPTH: usize = 16;

const WANTED: u8 = 0;
const HELD: u8 = 1;
const CANCELLED: u8 = 2;

/// The trigger that some jobs stem from. The engine changes its mind here, and workers look.
#[derive(Debug)]
pub struct Origin {
    pub run: RunId,
    pub cause: Cause,
    pub triggered: Instant,
    /// When the first prefetch for it was issued.
    pub first_fetch: OnceLock<Instant>,
    standing: AtomicU8,
    /// How often the program has confirmed the prediction since it was last held.
    confirmations: AtomicU8,
}

impl Origin {
    pub fn new(run: RunId, cause: Cause, triggered: Instant) -> Self {
        Self {
            run,
            cause,
            triggered,
            first_fetch: OnceLock::new(),
            standing: AtomicU8::new(WANTED),
            confirmations: AtomicU8::new(0),
        }
    }

    /// Returns whether that changed anything.
    pub fn set_held(&self, held: bool) -> bool {
        if held {
            self.confirmations.store(0, Relaxed);
        }
        let (from, to) = if held { (WANTED, HELD) } else { (HELD, WANTED) };
        self.standing
            .compare_exchange(from, to, Relaxed, Relaxed)
            .is_ok()
    }

    pub fn confirm(&self) {
        self.confirmations
            .store(self.confirmations.load(Relaxed).saturating_add(1), Relaxed);
    }

    pub fn cancel(&self) {
        self.standing.store(CANCELLED, Relaxed);
    }

    pub fn is_wanted(&self) -> bool {
        self.standing.load(Relaxed) == WANTED
    }

    pub fn is_cancelled(&self) -> bool {
        self.standing.load(Relaxed) == CANCELLED
    }
}

/// Stands for a folder's path. Two that collide are only scheduled a little worse.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Folder(u64);

impl Folder {
    fn of(path: &Name) -> Self {
        let path = path.as_bytes();
        let end = path.iter().rposition(|&byte| byte == b'/').unwrap_or(0);
        Self(foldhash::fast::FixedState::default().hash_one(&path[..end]))
    }
}

/// All that is wanted of one file at about one time.
#[derive(Clone, Debug)]
pub struct Job {
    pub origin: Arc<Origin>,
    pub file: File,
    pub folder: Folder,
    /// When it is needed, counted from the trigger.
    pub due: Duration,
    pub ranges: Vec<Request>,
    /// The chance that the whole file is read, where no ranges are known.
    pub whole: Option<f32>,
    pub list: bool,
    /// It is for the very program that is starting.
    pub certain: bool,
}

impl Job {
    pub fn new(origin: Arc<Origin>, file: File, step: &Step) -> Self {
        let probability = step.probability;
        Self {
            origin,
            folder: Folder::of(&file.path),
            file,
            due: step.due.into(),
            ranges: step
                .action
                .runs()
                .iter()
                .map(|&pages| Request { pages, probability })
                .collect(),
            whole: (step.action == Action::ReadAll).then_some(probability),
            list: step.action == Action::List,
            certain: false,
        }
    }

    /// How many requests may be in flight for the sake of this job.
    ///
    /// An episode starts with less than the device's depth, in case it is wrong. Once confirmed it
    /// may have more: a program that overtakes its prefetches reads the same pages in smaller
    /// requests, which is slower.
    pub fn depth(&self, device: &Device) -> usize {
        let bold = device.depth().max(CONFIRMED_DEPTH);
        match self.origin.cause {
            _ if self.certain => bold,
            Cause::Episode(_) => {
                let first = if device.is_slow() {
                    1
                } else {
                    device.depth() / 2
                };
                (first << self.origin.confirmations.load(Relaxed).min(8)).min(bold)
            }
            _ => device.depth(),
        }
    }

    pub fn reads(&self) -> bool {
        !self.ranges.is_empty() || self.whole.is_some()
    }

    /// The same job, for `ranges` only.
    pub fn narrowed(&self, ranges: Vec<Request>) -> Self {
        Self {
            origin: Arc::clone(&self.origin),
            file: self.file.clone(),
            folder: self.folder,
            due: self.due,
            ranges,
            whole: None,
            list: false,
            certain: self.certain,
        }
    }

    /// Takes on a later job for the same file.
    pub fn absorb(&mut self, later: Self) {
        self.ranges.extend(later.ranges);
        self.whole = self.whole.or(later.whole);
        self.list |= later.list;
    }
}

/// Pages that have been asked of the device.
#[derive(Debug)]
pub struct Fetched {
    pub origin: Arc<Origin>,
    pub path: Name,
    pub pages: Vec<Pages>,
    pub grant: Grant,
    /// When they had arrived.
    pub arrived: Arc<OnceLock<Instant>>,
    pub cost: Cost,
}

/// What a worker tells the engine.
#[derive(Debug)]
pub enum Report {
    Fetched(Fetched),
    /// Looking this path up kept the worker waiting for about so long, queues aside.
    Walked {
        origin: Arc<Origin>,
        path: Name,
        wait_s: f64,
    },
    /// So many bytes between two files were read, to make one request of both.
    Bridged {
        origin: Arc<Origin>,
        bytes: u64,
    },
    /// A learned file has gone, changed, or become something else.
    Stale,
}
