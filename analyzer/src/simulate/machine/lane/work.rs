//! A lane's two stages, played against the machine's cache and device.

use std::sync::Arc;

use engine::planner::requests::{Cost, Request};
use engine::{PageSet, Pages};

use super::{Key, Piece, Place, Turn};
use crate::simulate::advisor::Job;
use crate::simulate::cache::Origin;
use crate::simulate::machine::Machine;

/// A prediction that may not have this many requests in flight has its inodes read one by one.
const PRELOAD_DEPTH: usize = 4;

impl Machine<'_> {
    pub(in crate::simulate::machine) fn work_the_lane(&mut self) {
        let lane = &mut self.lane;
        if lane.len() == 0 {
            return;
        }
        (lane.reading).retain(|request| !self.device.is_done(request.0));
        while let Some(at) = (self.lane.opening.iter()).position(|it| self.device.is_done(it.0)) {
            let (_, place, job) = self.lane.opening.remove(at);
            self.open(place, job);
        }
        self.lane.unread.expire(self.now);
        while let Some(turn) = self.next_turn() {
            match turn {
                Turn::Read(first) => self.read_pieces(first),
                Turn::Open => {
                    if let Some((place, job)) = self.lane.jobs.take(!self.lane.opening.is_empty()) {
                        self.open(place, job);
                    }
                }
            }
        }
    }

    fn next_turn(&mut self) -> Option<Turn> {
        while self.open_directly().is_some() {}
        let (size, unread) = (self.setup.rules.block_bytes, self.lane.unread.len());
        let fits = |piece: &Piece| piece.pages.bytes().div_ceil(size) <= self.room(&piece.job);
        self.lane.next_turn(|piece| unread == 0 || fits(piece))
    }

    /// The blocks that unread prefetches may take.
    fn budget(&self) -> u64 {
        self.cache.capacity().div_ceil(4)
    }

    /// What is left of the budget for `job`. Half is kept for programs that have started.
    fn room(&self, job: &Job) -> u64 {
        (self.budget() >> u8::from(job.cause.is_early())).saturating_sub(self.lane.unread.len())
    }

    /// Opens the next file that goes by its inode number, unless that has to wait.
    fn open_directly(&mut self) -> Option<()> {
        let job = self.lane.job_to_open(&self.lane.direct)?.clone();
        self.preload_inodes(&job);
        let is_stuck = self.walker(false).is_some_and(|(names, walker)| {
            names.open_by_inode(job.target.route(), walker).is_some()
        });
        let (place, job) = (!is_stuck).then(|| self.lane.direct.take(false))??;
        self.find_pieces(place, job);
        Some(())
    }

    fn open(&mut self, place: Place, job: Arc<Job>) {
        if let Some(ticket) = self.next_in_walk(job.target.route(), false) {
            self.preload_inodes(&job);
            self.lane.opening.push((ticket, place, job));
        } else if !job.ranges.is_empty() {
            self.find_pieces(place, job);
        }
    }

    fn find_pieces(&mut self, place: Place, mut job: Arc<Job>) {
        let (window, reach) = (self.lane.cost.window().into(), self.lane.cost.reach());
        self.lane.jobs.gather(place, &mut job, window, reach);
        self.lane.direct.gather(place, &mut job, window, reach);
        let missing = self.not_cached(&job);
        let largest = Pages::covering(0, self.budget() * self.setup.rules.block_bytes).end;
        let cost = Cost {
            largest: self.lane.cost.largest.min(largest),
            ..self.lane.cost
        };
        let wanted: PageSet = missing.iter().map(|range| range.pages).collect();
        for Request { pages, .. } in self.lane.shaper.shape(&cost, &missing) {
            let (job, wanted) = (job.clone(), wanted.within(pages).collect());
            self.lane.pieces.insert(place, Piece { job, pages, wanted });
        }
    }

    /// Reads the inodes of all queued files in a few long requests, since `job` needs the device.
    fn preload_inodes(&mut self, job: &Job) {
        if self.lane.depth(job) < PRELOAD_DEPTH {
            return;
        }
        let mut inodes = self.lane.jobs.news_of_inodes();
        let largest_bytes = self.setup.profile.largest_request_bytes;
        if let Some((names, walker)) = self.walker(false).filter(|_| !inodes.is_empty()) {
            inodes.splice(..0, job.target.inode);
            names.preload(&inodes, largest_bytes, walker);
        }
    }

    /// The parts of the job's ranges that are not cached, ascending and without overlaps. The
    /// others are refreshed.
    fn not_cached(&mut self, job: &Job) -> Vec<Request> {
        let size = self.setup.rules.block_bytes;
        let mut ranges = job.ranges.clone();
        ranges.sort_by_key(|range| range.pages);
        let (mut missing, mut end) = (Vec::new(), 0);
        for mut range in ranges {
            range.pages = range.pages.intersect(Pages::new(end, u32::MAX));
            if range.pages.is_empty() {
                continue;
            }
            end = range.pages.end;
            let mut absent = PageSet::default();
            for index in job.target.blocks(range.pages, size) {
                match self.cache.find(job.target.file.block(index)) {
                    Some(slot) if self.setup.refresh => self.cache.refresh(slot),
                    Some(_) => {}
                    None => absent.insert(Pages::covering(index * size, size)),
                }
            }
            let runs = absent.within(range.pages);
            missing.extend(runs.map(|pages| Request { pages, ..range }));
        }
        missing
    }

    /// Asks for a piece and its neighbours. A block that has come meanwhile splits the request.
    fn read_pieces(&mut self, first: Key) {
        let size = self.setup.rules.block_bytes;
        let room = self.room(&self.lane.pieces[first].job) * size;
        let most_bytes = room.min(self.setup.profile.largest_request_bytes);
        let lane = &mut self.lane;
        let bridge = |bytes| lane.shaper.bridge(&lane.cost, bytes);
        let pieces = lane.pieces.take_request(first, most_bytes, bridge);
        let (mut last_ticket, mut bytes) = (None, 0);
        for (at, piece @ Piece { job, pages, wanted }) in pieces.iter().enumerate() {
            if let Some(request) = &mut self.gathering
                && let Some(gap) = pieces[at - 1].gap_to(piece)
            {
                request.bytes.end += gap;
                self.tally.counts.prefetched += gap / size;
            }
            for key in (job.target.blocks(*pages, size)).map(|index| job.target.file.block(index)) {
                if self.cache.find(key).is_some() {
                    self.submit();
                    continue;
                }
                self.append(key, Origin::Prefetch(self.now));
                // The gaps between wanted pages are never read, and would be booked for good.
                if wanted
                    .within(Pages::covering(key.index * size, size))
                    .next()
                    .is_some()
                {
                    self.lane.unread.add(key, job.run, job.cause, self.now);
                }
                self.tally.counts.prefetched += 1;
                (last_ticket, bytes) = (Some(self.device.next_ticket()), bytes + size);
            }
        }
        self.submit();
        self.lane.reading.extend(last_ticket.zip(Some(bytes)));
    }
}
