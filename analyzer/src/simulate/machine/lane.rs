//! Prefetching for a table, as the agent does it for one device.
//!
//! A file is opened, which loads its metadata and yields the pieces that are not cached and are
//! worth their cost. Pieces are read in order of need. Both stages keep only so much in flight,
//! and prefetched blocks that have not been read may fill only part of the cache.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use store::planner::RunId;
use store::planner::requests::{Cost, Request, Shaper};
use store::profile::Profile;
use store::{PageSet, Pages};

use super::Machine;
use crate::simulate::advisor::Job;
use crate::simulate::cache::Origin;
use crate::simulate::device::Ticket;
use crate::simulate::units::Nanos;

/// The longest that a program's own read should have to queue behind prefetches.
const QUEUE_S: f64 = 0.032;
const MOST_JOBS: usize = 50_000;
const MOST_PIECES: usize = 512;

/// A place in the order of need: for a program that has not started, when, and a serial number.
type Place = (bool, Nanos, u64);

#[derive(Clone)]
struct Piece {
    job: Arc<Job>,
    pages: Pages,
}

pub(super) struct Lane {
    cost: Cost,
    shaper: Shaper,
    depth: usize,
    jobs: BTreeMap<Place, Arc<Job>>,
    /// These go first, since every other job of their folders waits for the same metadata.
    scouts: BTreeSet<Place>,
    /// Jobs whose walk is stuck at a request.
    opening: Vec<(Ticket, Place, Arc<Job>)>,
    pieces: BTreeMap<(Place, Pages), Piece>,
    reading: Vec<Ticket>,
    held: BTreeMap<RunId, BTreeMap<Place, Arc<Job>>>,
    serial: u64,
}

impl Lane {
    pub fn new(profile: &Profile) -> Self {
        let cost = Cost::from(profile);
        Self {
            cost,
            shaper: Shaper::default(),
            depth: ((QUEUE_S / cost.occupancy_s) as usize).clamp(2, 32),
            jobs: BTreeMap::new(),
            scouts: BTreeSet::new(),
            opening: Vec::new(),
            pieces: BTreeMap::new(),
            reading: Vec::new(),
            held: BTreeMap::new(),
            serial: 0,
        }
    }

    pub fn add(&mut self, job: &Arc<Job>, at: Nanos) {
        self.serial += 1;
        let place = (job.early, at + job.due, self.serial);
        let queue = self.held.get_mut(&job.run).unwrap_or(&mut self.jobs);
        if queue.len() < MOST_JOBS {
            queue.insert(place, job.clone());
            self.scouts.extend(job.scout.then_some(place));
        }
    }

    pub fn hold(&mut self, run: RunId) {
        let jobs = self.take(run);
        self.held.entry(run).or_default().extend(jobs);
    }

    pub fn resume(&mut self, run: RunId) {
        self.jobs.extend(self.held.remove(&run).unwrap_or_default());
    }

    pub fn cancel(&mut self, run: RunId) {
        self.take(run);
        self.held.entry(run).and_modify(BTreeMap::clear);
    }

    pub fn forget(&mut self) {
        self.jobs.clear();
        self.opening.clear();
        self.pieces.clear();
        self.held.clear();
    }

    /// Takes all work for `run` out, as jobs that can be opened again.
    fn take(&mut self, run: RunId) -> Vec<(Place, Arc<Job>)> {
        let opening = self.opening.extract_if(.., |(.., job)| job.run == run);
        let pieces = self.pieces.extract_if(.., |_, piece| piece.job.run == run);
        (self.jobs.extract_if(.., |_, job| job.run == run))
            .chain(opening.map(|(_, place, job)| (place, job)))
            .chain(pieces.map(|((place, _), piece)| (place, piece.job)))
            .collect()
    }

    fn next_job(&mut self) -> Option<(Place, Arc<Job>)> {
        let (&first, piece) = (self.jobs.keys().next()?, self.pieces.keys().next());
        let gives_way = piece.is_some_and(|&(piece, _)| {
            piece < first && (self.pieces.len() >= MOST_PIECES || first.0 && !piece.0)
        });
        if gives_way || self.opening.len() >= self.depth {
            return None;
        }
        std::iter::from_fn(|| self.scouts.pop_first())
            .find_map(|place| self.jobs.remove_entry(&place))
            .or_else(|| self.jobs.pop_first())
    }
}

impl Machine<'_> {
    pub(super) fn work_the_lane(&mut self) {
        let lane = &mut self.lane;
        if lane.jobs.is_empty() && lane.opening.is_empty() && lane.pieces.is_empty() {
            return;
        }
        lane.reading.retain(|&ticket| !self.device.is_done(ticket));
        while let Some(at) = (self.lane.opening.iter()).position(|it| self.device.is_done(it.0)) {
            let (_, place, job) = self.lane.opening.remove(at);
            self.open(place, job);
        }
        loop {
            if self.read_piece().is_some() {
                continue;
            }
            let Some((place, job)) = self.lane.next_job() else {
                return;
            };
            self.open(place, job);
        }
    }

    /// The blocks that unread prefetches may take.
    fn budget(&self) -> u64 {
        self.cache.capacity().div_ceil(4)
    }

    fn open(&mut self, place: Place, job: Arc<Job>) {
        let target = &job.target;
        if let Some(ticket) = self.next_in_walk(target.path.as_bytes(), target.goal, false) {
            self.lane.opening.push((ticket, place, job));
            return;
        }
        let missing = self.not_cached(&job);
        let largest = Pages::covering(0, self.budget() * self.setup.rules.block_bytes).end;
        let cost = Cost {
            largest: self.lane.cost.largest.min(largest),
            ..self.lane.cost
        };
        for Request { pages, .. } in self.lane.shaper.shape(&cost, &missing) {
            let job = job.clone();
            self.lane
                .pieces
                .insert((place, pages), Piece { job, pages });
        }
    }

    /// The parts of the job's ranges that are not cached. The others are refreshed.
    fn not_cached(&mut self, job: &Job) -> Vec<Request> {
        let size = self.setup.rules.block_bytes;
        let mut missing = Vec::new();
        for range in &job.ranges {
            let mut absent = PageSet::default();
            for index in job.target.blocks(range.pages, size) {
                match self.cache.find(job.target.file.block(index)) {
                    Some(slot) if self.setup.refresh => self.cache.refresh(slot),
                    Some(_) => {}
                    None => absent.insert(Pages::covering(index * size, size)),
                }
            }
            let runs = absent.within(range.pages);
            missing.extend(runs.map(|pages| Request { pages, ..*range }));
        }
        missing
    }

    fn read_piece(&mut self) -> Option<()> {
        let (size, budget) = (self.setup.rules.block_bytes, self.budget());
        let piece = self.lane.pieces.first_entry()?;
        let blocks = piece.get().job.target.blocks(piece.get().pages, size);
        let unread = self.cache.unread.total;
        let fits = unread == 0 || unread + blocks.end.saturating_sub(blocks.start) <= budget;
        if !fits || self.lane.reading.len() >= self.lane.depth {
            return None;
        }
        let job = piece.remove().job;
        for key in blocks.map(|index| job.target.file.block(index)) {
            if self.cache.find(key).is_none() {
                self.load(key, Origin::Prefetch(self.now, Some(job.run)));
                self.tally.counts.prefetched += 1;
            }
        }
        if self.gathering.is_some() {
            self.lane.reading.push(self.device.next_ticket());
            self.submit();
        }
        Some(())
    }
}
