//! Prefetching for a table, as the agent does it for one device.
//!
//! A file is opened, which loads its metadata and yields the pieces that are not cached and are
//! worth their cost. Pieces are read in order of need, each with its neighbours on the device.
//! A file whose inode number is known is opened by that, while its path is walked on the side.
//! Both stages keep only so much in flight. This file decides what comes next, and `work` does it.

mod jobs;
mod pieces;
mod unread;
mod work;

use std::collections::BTreeMap;
use std::sync::Arc;

use engine::planner::requests::{Cost, Shaper};
use engine::planner::{Cause, RunId};
use engine::profile::Profile;
use foldhash::HashMap;

use self::jobs::Jobs;
use self::pieces::{Key, Piece, Pieces};
use self::unread::Unread;
use crate::simulate::advisor::Job;
use crate::simulate::device::Ticket;
use crate::simulate::units::Nanos;

const MOST_JOBS: usize = 50_000;
/// Opening stops while this many pieces wait.
const MOST_PIECES: usize = 512;
/// A piece below this size is kept back until its neighbours are known.
const SMALL_PAGES: u32 = 32;

/// A place in the order of need.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    /// Work for programs that have not started comes after all other.
    early: bool,
    due: Nanos,
    serial: u64,
}

enum Turn {
    Open,
    Read(Key),
}

pub(super) struct Lane {
    cost: Cost,
    shaper: Shaper,
    jobs: Jobs,
    /// Jobs that are opened by inode number, one after another.
    direct: Jobs,
    /// Jobs whose walk is stuck at a request.
    opening: Vec<(Ticket, Place, Arc<Job>)>,
    pieces: Pieces,
    /// Requests in flight, with their bytes.
    reading: Vec<(Ticket, u64)>,
    held: HashMap<RunId, BTreeMap<Place, Arc<Job>>>,
    confirmations: HashMap<RunId, u8>,
    pub unread: Unread,
    serial: u64,
}

impl Lane {
    pub fn new(profile: &Profile) -> Self {
        Self {
            cost: Cost::from(profile),
            shaper: Shaper::default(),
            jobs: Jobs::default(),
            direct: Jobs::default(),
            opening: Vec::new(),
            pieces: Pieces::default(),
            reading: Vec::new(),
            held: HashMap::default(),
            confirmations: HashMap::default(),
            unread: Unread::default(),
            serial: 0,
        }
    }

    pub fn add(&mut self, job: &Arc<Job>, at: Nanos) {
        self.serial += 1;
        let place = Place {
            early: job.cause.is_early(),
            due: at + job.due,
            serial: self.serial,
        };
        let has_room = self.len() < MOST_JOBS;
        match self.held.get_mut(&job.run) {
            Some(held) => held.extend((held.len() < MOST_JOBS).then(|| (place, job.clone()))),
            None if has_room => self.enter(place, job.clone()),
            None => {}
        }
    }

    pub fn confirm(&mut self, run: RunId) {
        let count = self.confirmations.entry(run).or_default();
        *count = count.saturating_add(1);
    }

    pub fn hold(&mut self, run: RunId) {
        let jobs = self.take(run);
        self.held.entry(run).or_default().extend(jobs);
    }

    pub fn resume(&mut self, run: RunId) {
        for (place, job) in self.held.remove(&run).unwrap_or_default() {
            self.enter(place, job);
        }
    }

    pub fn cancel(&mut self, run: RunId) {
        self.take(run);
        self.held.entry(run).and_modify(BTreeMap::clear);
    }

    pub fn end(&mut self, run: RunId) {
        self.held.remove(&run);
        self.unread.write_off(run);
    }

    fn len(&self) -> usize {
        self.jobs.len() + self.direct.len() + self.opening.len() + self.pieces.len()
    }

    fn enter(&mut self, place: Place, job: Arc<Job>) {
        if job.ranges.is_empty() || job.target.inode.is_none() || self.cost.is_quick() {
            return self.jobs.insert(place, job);
        }
        if !self.direct.reads_file_of(&job) {
            let (target, ranges) = (job.target.clone(), Vec::new());
            self.jobs.insert(
                place,
                Arc::new(Job {
                    target,
                    ranges,
                    ..*job
                }),
            );
        }
        self.direct.insert(place, job);
    }

    /// Takes all work for `run` out, as jobs that can be opened again. It must earn its depth anew.
    fn take(&mut self, run: RunId) -> Vec<(Place, Arc<Job>)> {
        self.confirmations.remove(&run);
        let opening = self.opening.extract_if(.., |(.., job)| job.run == run);
        (opening.map(|(_, place, job)| (place, job)))
            .chain(self.jobs.take_run(run))
            .chain(self.direct.take_run(run))
            .chain(self.pieces.take_run(run))
            .collect()
    }

    /// How many requests may be in flight for the sake of `job`.
    fn depth(&self, job: &Job) -> usize {
        match job.cause {
            _ if job.certain => self.cost.sure_depth(),
            Cause::Episode(_) => {
                let confirmations = self.confirmations.get(&job.run);
                self.cost.episode_depth(confirmations.copied().unwrap_or(0))
            }
            _ => self.cost.depth(),
        }
    }

    /// The first of `jobs`, unless too many pieces that are needed sooner are waiting.
    fn job_to_open<'a>(&self, jobs: &'a Jobs) -> Option<&'a Arc<Job>> {
        let (place, job) = jobs.first()?;
        let is_sooner = || self.pieces.iter().take(1).any(|(key, _)| place < key.0);
        (job.ranges.is_empty() || self.pieces.len() < MOST_PIECES || is_sooner()).then_some(job)
    }

    /// The first piece that is not waiting for the rest of its folder to be opened.
    fn piece_to_read(&self) -> Option<(Key, &Piece)> {
        let waits = |piece: &Piece| {
            (piece.pages.len() < SMALL_PAGES && piece.position().is_some())
                && self.pieces.len() < MOST_PIECES
                && [&self.jobs, &self.direct]
                    .iter()
                    .any(|jobs| jobs.has_reads_in(piece.job.folder))
        };
        self.pieces.iter().find(|(_, piece)| !waits(piece))
    }

    /// `fits` says whether the cache has room for a piece.
    fn next_turn(&self, fits: impl Fn(&Piece) -> bool) -> Option<Turn> {
        let (job, piece) = (self.job_to_open(&self.jobs), self.piece_to_read());
        let mut heads = job.into_iter().chain(piece.map(|(_, piece)| &piece.job));
        let is_urgent = heads.any(|job| !job.cause.is_early());
        let has_room = |job: &Job, own: usize| match self.depth(job) {
            _ if is_urgent && job.cause.is_early() => false,
            // The most cautious limit holds for both stages together.
            1 => self.opening.is_empty() && self.reading.is_empty(),
            depth => own < depth,
        };
        let bytes: u64 = self.reading.iter().map(|request| request.1).sum();
        let may_open = job.is_some_and(|job| has_room(job, self.opening.len()));
        let to_read = piece.filter(|(_, piece)| {
            bytes < self.cost.flight_bytes()
                && has_room(&piece.job, self.reading.len())
                && fits(piece)
        });
        // Opening runs ahead while the device is busy, since it finds the pieces' neighbours.
        let runs_ahead = may_open && self.opening.is_empty() && !self.reading.is_empty();
        match to_read {
            Some((key, _)) if !runs_ahead => Some(Turn::Read(key)),
            _ => may_open.then_some(Turn::Open),
        }
    }
}
