//! What a lane has still to do: files to open, pieces to read, and what has been set aside.

mod jobs;
mod pieces;

use std::sync::Arc;
use std::time::{Duration, Instant};

use engine::Name;
use foldhash::HashSet;

use self::jobs::Jobs;
pub use self::pieces::Piece;
use self::pieces::Pieces;
use super::job::{Chill, Job, Origin};
use crate::cache::CachedFile;

/// Further jobs are dropped, as on a mount that hangs.
const MAX_JOBS: usize = 50_000;
/// Opening stops while this many pieces wait, since each keeps a descriptor.
const MAX_PIECES: usize = 512;
/// Below this many there is room for a good many more.
const FEW_PIECES: usize = MAX_PIECES / 4 * 3;
/// A piece below this size is worth keeping back until its neighbours are known.
const SMALL_PAGES: u32 = 32;
/// Until something proves to be missing, only samples are looked at: the first jobs of a batch,
/// every so many after them, the large ones, and one of each folder. Checking all would slow a
/// cached program down.
const FIRST_SAMPLES: usize = 12;
const SAMPLE_EVERY: usize = 64;
const SAMPLE_PAGES: u32 = 192;

/// A place in the order of need.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    /// Work for programs that have not started comes after all other.
    early: bool,
    due: Instant,
    serial: u64,
}

#[derive(Debug)]
pub struct Inode {
    origin: Arc<Origin>,
    pub path: Name,
    pub number: u32,
}

#[derive(Debug, Default)]
pub struct Queue {
    pub jobs: Jobs,
    /// Jobs whose files are opened by inode number. Their paths have jobs of their own.
    direct: Jobs,
    /// Whether this device is one where that is possible and pays.
    pub may_go_direct: bool,
    /// The inodes of the jobs, in order of need, until they are preloaded.
    inodes: Vec<Inode>,
    pieces: Pieces,
    /// Jobs that are held, found no memory, or are probably cached.
    parked: Vec<(Place, Job)>,
    /// The budget has refused a job. Nothing more is opened until the next [`Self::review`].
    starved: bool,
    /// Files that are no longer wanted. A worker closes them, since closing can block.
    pub discarded: Vec<Arc<CachedFile>>,
    serial: u64,
}

impl Queue {
    /// Parked jobs do not count.
    pub fn len(&self) -> usize {
        self.jobs.len() + self.direct.len() + self.pieces.len() + self.discarded.len()
    }

    pub fn has_parked(&self) -> bool {
        !self.parked.is_empty()
    }

    pub fn is_starved(&self) -> bool {
        self.starved
    }

    pub fn add(&mut self, mut jobs: Vec<Job>) {
        // The program itself goes before the links that lead to it, which the kernel is following.
        if let Some(own) = jobs
            .iter()
            .take(FIRST_SAMPLES)
            .position(|job| job.certain && job.reads())
        {
            jobs[..=own].rotate_right(1);
        }
        let room = MAX_JOBS.saturating_sub(self.len() + self.parked.len());
        let (mut folders, mut sampled) = (HashSet::default(), HashSet::default());
        let mut due = Duration::ZERO;
        for (number, mut job) in jobs.into_iter().take(room).enumerate() {
            // The planner's order stands, also where due times of different launches disagree.
            due = due.max(job.due);
            self.serial += 1;
            let early = job.origin.cause.is_early();
            let place = Place {
                early,
                due: job.origin.triggered + due,
                serial: self.serial,
            };
            job.is_scout = folders.insert(job.folder) && !early;
            job.is_sample = number < FIRST_SAMPLES
                || number % SAMPLE_EVERY == 0
                || job.whole.is_some()
                || job.pages() >= SAMPLE_PAGES
                || job.reads() && sampled.insert(job.folder);
            self.inodes.extend(job.file.inode.map(|number| Inode {
                origin: Arc::clone(&job.origin),
                path: job.file.path.clone(),
                number,
            }));
            self.enter(place, job);
        }
    }

    /// Puts a job where it belongs as things stand.
    pub fn enter(&mut self, place: Place, mut job: Job) {
        if !job.is_due() {
            self.park(place, job);
        } else if goes_direct(&job, self.may_go_direct) {
            if !self.direct.has_file(&job) {
                let mut path = job.narrowed(Vec::new());
                path.is_scout = job.is_scout;
                self.jobs.insert(place, path);
            }
            job.is_scout = false;
            self.direct.insert(place, job);
        } else {
            self.jobs.insert(place, job);
        }
    }

    pub fn could_go_direct(&self, job: &Job) -> bool {
        self.may_go_direct && job.knows_inode()
    }

    /// The inodes of `origin` that have not been asked for.
    pub fn take_inodes(&mut self, origin: &Arc<Origin>) -> Vec<Inode> {
        let own = |inode: &mut Inode| Arc::ptr_eq(&inode.origin, origin);
        self.inodes.extract_if(.., own).collect()
    }

    pub fn put_back_inodes(&mut self, inodes: impl IntoIterator<Item = Inode>) {
        self.inodes.splice(..0, inodes);
    }

    /// See [`Jobs::gather`].
    pub fn gather(&mut self, place: Place, job: &mut Job, window: Duration, reach: u32) {
        self.jobs.gather(place, job, window, reach);
        self.direct.gather(place, job, window, reach);
    }

    /// Keeps a job until the next [`Self::review`].
    pub fn park(&mut self, place: Place, job: Job) {
        if !job.origin.is_cancelled() {
            self.parked.push((place, job));
        }
    }

    /// Takes back a job that found no memory.
    pub fn starve(&mut self, place: Place, job: Job) {
        self.park(place, job);
        self.starved = true;
    }

    /// Sets aside what is no longer wanted, and takes up again what is.
    pub fn review(&mut self) {
        self.starved = false;
        for piece in self.pieces.take_unwanted() {
            self.set_aside(piece);
        }
        let may_go_direct = self.may_go_direct;

        let mut moving = self.direct.take_where(|job| !job.is_due());
        moving.extend(
            self.jobs
                .take_where(|job| !job.is_due() || goes_direct(job, may_go_direct)),
        );
        self.parked.retain(|(_, job)| !job.origin.is_cancelled());
        moving.extend(self.parked.extract_if(.., |(_, job)| job.is_due()));
        moving.sort_unstable_by_key(|&(place, _)| place);
        moving
            .into_iter()
            .for_each(|(place, job)| self.enter(place, job));
        self.inodes.retain(|inode| !inode.origin.is_cancelled());
    }

    pub fn add_pieces(&mut self, pieces: Vec<Piece>) {
        for piece in pieces {
            if piece.job.origin.is_wanted() {
                self.discarded
                    .extend(self.pieces.insert(piece).map(|twin| twin.file));
            } else {
                self.set_aside(piece);
            }
        }
    }

    /// The job that is needed soonest, unless nothing can be opened now.
    pub fn job_to_open(&self) -> Option<&Job> {
        let (place, job) = self.jobs.first()?;
        (!job.reads() && !self.starved || self.has_room(place, MAX_PIECES)).then_some(job)
    }

    /// The same for a job that goes by inode, if there is room for a good many.
    pub fn job_to_open_directly(&self) -> Option<&Job> {
        let (place, job) = self.direct.first()?;
        self.has_room(place, FEW_PIECES).then_some(job)
    }

    pub fn take_direct(&mut self) -> Option<(Place, Job)> {
        let (place, _) = self.direct.first()?;
        self.has_room(place, MAX_PIECES)
            .then(|| self.direct.take(false))?
    }

    /// A job that is needed before all pieces is never kept waiting by them.
    fn has_room(&self, place: Place, pieces: usize) -> bool {
        let is_sooner = || {
            self.pieces
                .iter()
                .next()
                .is_some_and(|piece| place < piece.place)
        };
        !self.starved && (self.pieces.len() < pieces || is_sooner())
    }

    /// The first piece that is not waiting for company: a small file whose folder has more
    /// to open is likely to get neighbours.
    pub fn piece_to_read(&self) -> Option<&Piece> {
        let waits = |piece: &Piece| {
            let is_small = piece.request.pages.len() < SMALL_PAGES && piece.position.is_some();
            let folder = piece.job.folder;
            is_small
                && self.is_opening()
                && (self.jobs.has_reads_in(folder) || self.direct.has_reads_in(folder))
        };
        self.pieces.iter().find(|piece| !waits(piece))
    }

    /// Takes the piece to read and its neighbours; see [`Pieces::take_request`].
    pub fn next_request(
        &mut self,
        largest: u32,
        bridge: impl FnMut(u64) -> bool,
    ) -> Option<Vec<Piece>> {
        let first = self.piece_to_read()?.key();
        Some(self.pieces.take_request(first, largest, bridge))
    }

    fn is_opening(&self) -> bool {
        !self.starved && self.pieces.len() < FEW_PIECES
    }

    /// Turns a piece back into a job, so that no file stays open for work that is not being done.
    fn set_aside(&mut self, piece: Piece) {
        self.park(piece.place, piece.job.narrowed(vec![piece.request]));
        self.discarded.push(piece.file);
    }
}

/// Whether a job belongs with those that are opened by inode number, on a device that `allows` it.
fn goes_direct(job: &Job, allows: bool) -> bool {
    allows && job.knows_inode() && job.origin.has_felt(Chill::Paths)
}
