//! What goes into a lane, and what comes out.

use std::hash::BuildHasher;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use engine::planner::requests::{Cost, Request};
use engine::planner::{Cause, RunId};
use engine::table::{Action, File, Step};
use engine::{Name, PageSet, Pages};

use crate::budget::Grant;

const WANTED: u8 = 0;
const HELD: u8 = 1;
const CANCELLED: u8 = 2;

/// How much of an origin's work has been seen to need the device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Chill {
    /// Pages are missing.
    Data = 1,
    /// Directories or inodes are, too.
    Paths = 2,
}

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
    chill: AtomicU8,
    /// The trigger has proved to be the very file that was learned.
    pub is_genuine: AtomicBool,
    /// The parts of inode tables that have been preloaded for it.
    pub windows: AtomicU32,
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
            chill: AtomicU8::new(0),
            is_genuine: AtomicBool::new(false),
            windows: AtomicU32::new(0),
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

    /// Whether nothing speaks for it yet but the trigger's name.
    fn is_unproven(&self) -> bool {
        self.confirmations() == 0 && !self.is_genuine.load(Relaxed)
    }

    pub fn confirmations(&self) -> u8 {
        self.confirmations.load(Relaxed)
    }

    /// Returns whether that is news.
    pub fn feel(&self, chill: Chill) -> bool {
        self.chill.fetch_max(chill as u8, Relaxed) < chill as u8
    }

    pub fn has_felt(&self, chill: Chill) -> bool {
        self.chill.load(Relaxed) >= chill as u8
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
    /// It is done even while all of its origin's files seem to be cached.
    pub is_sample: bool,
    /// It is the first in its folder; see `Jobs::take`.
    pub is_scout: bool,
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
            is_sample: true,
            is_scout: false,
        }
    }

    /// How many requests may be in flight for the sake of this job.
    pub fn depth(&self, cost: &Cost) -> usize {
        match self.origin.cause {
            _ if self.certain => cost.sure_depth(),
            Cause::Episode(_) if self.origin.is_unproven() && !cost.is_quick() => 1,
            Cause::Episode(_) => cost.episode_depth(self.origin.confirmations()),
            _ => cost.depth(),
        }
    }

    pub fn is_due(&self) -> bool {
        self.origin.is_wanted() && (self.is_sample || self.origin.has_felt(Chill::Data))
    }

    pub fn pages(&self) -> u32 {
        let lengths = self.ranges.iter().map(|range| range.pages.len());
        lengths.fold(0, u32::saturating_add)
    }

    /// Whether its file was learned with all that tells it from another.
    pub fn knows_version(&self) -> bool {
        self.file
            .version
            .is_some_and(|version| version.mtime_ns.is_some())
    }

    /// Whether it reads a file that can be found and told by its inode alone.
    pub fn knows_inode(&self) -> bool {
        self.reads() && self.file.inode.is_some() && self.knows_version()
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
            is_sample: self.is_sample,
            is_scout: false,
        }
    }

    /// Takes on those pages of a later job for the same file that are among `near`.
    pub fn borrow(&mut self, later: &mut Self, near: &PageSet) {
        for range in std::mem::take(&mut later.ranges) {
            let part = |pages| Request { pages, ..range };
            self.ranges.extend(near.within(range.pages).map(part));
            later.ranges.extend(near.missing(range.pages).map(part));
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
}

/// What a worker tells the engine.
#[derive(Debug)]
pub enum Report {
    Fetched(Fetched),
    /// Looking this path up would have taken a program about so many requests.
    Walked {
        origin: Arc<Origin>,
        path: Name,
        requests: u32,
    },
    /// So many bytes between two files were read, to make one request of both.
    Bridged {
        origin: Arc<Origin>,
        bytes: u64,
    },
    /// A learned file has gone, changed, or become something else.
    Stale,
}
