//! What a lane has still to do: files to open, pieces to read, and what has been set aside.

mod jobs;
mod pieces;

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashSet;

use self::jobs::Jobs;
pub use self::pieces::Piece;
use self::pieces::Pieces;
use super::Job;
use crate::cache::CachedFile;

/// Further jobs are dropped, as on a mount that hangs.
const MAX_JOBS: usize = 50_000;
/// Opening stops while this many pieces wait, since each keeps a descriptor.
const MAX_PIECES: usize = 512;
/// A piece below this size is worth keeping back until its neighbours are known.
const SMALL_PAGES: u32 = 32;

/// A place in the order of need.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    /// Work for programs that have not started comes after all other.
    early: bool,
    due: Instant,
    serial: u64,
}

#[derive(Debug, Default)]
pub struct Queue {
    pub jobs: Jobs,
    pieces: Pieces,
    /// Jobs that are held, or found no memory.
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
        self.jobs.len() + self.pieces.len() + self.discarded.len()
    }

    pub fn has_parked(&self) -> bool {
        !self.parked.is_empty()
    }

    pub fn is_starved(&self) -> bool {
        self.starved
    }

    pub fn add(&mut self, jobs: Vec<Job>) {
        let room = MAX_JOBS.saturating_sub(self.jobs.len() + self.parked.len());
        let mut folders = HashSet::default();
        let mut due = Duration::ZERO;
        for job in jobs.into_iter().take(room) {
            // The planner's order stands, also where due times of different launches disagree.
            due = due.max(job.due);
            self.serial += 1;
            let early = job.origin.cause.is_early();
            let place = Place {
                early,
                due: job.origin.triggered + due,
                serial: self.serial,
            };
            let is_scout = folders.insert(job.folder) && !early;
            self.jobs.insert(place, job, is_scout);
        }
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
        self.parked.extend(self.jobs.take_unwanted());
        self.parked.retain(|(_, job)| !job.origin.is_cancelled());
        for (place, job) in self
            .parked
            .extract_if(.., |(_, job)| job.origin.is_wanted())
        {
            self.jobs.insert(place, job, false);
        }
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
        let is_sooner = || {
            self.pieces
                .iter()
                .next()
                .is_some_and(|piece| place < piece.place)
        };
        (self.is_opening() || !self.starved && is_sooner()).then_some(job)
    }

    /// The first piece that is not waiting for company: a small file whose folder has more
    /// to open is likely to get neighbours.
    pub fn piece_to_read(&self) -> Option<&Piece> {
        let waits = |piece: &Piece| {
            let is_small = piece.request.pages.len() < SMALL_PAGES && piece.position.is_some();
            is_small && self.is_opening() && self.jobs.has_reads_in(piece.job.folder)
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
        !self.starved && self.pieces.len() < MAX_PIECES
    }

    /// Turns a piece back into a job, so that no file stays open for work that is not being done.
    fn set_aside(&mut self, piece: Piece) {
        self.park(piece.place, piece.job.narrowed(vec![piece.request]));
        self.discarded.push(piece.file);
    }
}
