//! A lane's two stages, played against the machine's cache and device.

use std::sync::Arc;

use store::planner::requests::{Cost, Request};
use store::{PageSet, Pages};

use super::{Key, Piece, Place, Turn};
use crate::simulate::advisor::Job;
use crate::simulate::cache::Origin;
use crate::simulate::machine::Machine;
use crate::simulate::names::Walker;

/// A prediction that may not have this many requests in flight has its inodes read one by one.
const PRELOAD_DEPTH: usize = 4;

impl Machine<'_> {
    pub(in crate::simulate::machine) fn work_the_lane(&mut self) {
        let lane = &mut self.lane;
        if lane.jobs.len() + lane.opening.len() + lane.pieces.len() == 0 {
            return;
        }
        (lane.reading).retain(|request| !self.device.is_done(request.0));
        while let Some(at) = (self.lane.opening.iter()).position(|it| self.device.is_done(it.0)) {
            let (_, place, job) = self.lane.opening.remove(at);
            self.open(place, job);
        }
        self.lane.unread.expire(self.now);
        let (size, budget) = (self.setup.rules.block_bytes, self.budget());
        while let Some(turn) = self.lane.next_turn(|piece| {
            let unread = self.lane.unread.len();
            unread == 0 || unread + piece.pages.bytes().div_ceil(size) <= budget
        }) {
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

    /// The blocks that unread prefetches may take.
    fn budget(&self) -> u64 {
        self.cache.capacity().div_ceil(4)
    }

    fn open(&mut self, place: Place, mut job: Arc<Job>) {
        if let Some(ticket) = self.next_in_walk(job.target.route(), false) {
            self.preload_inodes(&job);
            self.lane.opening.push((ticket, place, job));
            return;
        }
        if job.ranges.is_empty() {
            return;
        }
        let window = self.lane.cost.window().into();
        self.lane.jobs.gather(place, &mut job, window);
        let missing = self.not_cached(&job);
        let largest = Pages::covering(0, self.budget() * self.setup.rules.block_bytes).end;
        let cost = Cost {
            largest: self.lane.cost.largest.min(largest),
            ..self.lane.cost
        };
        for Request { pages, .. } in self.lane.shaper.shape(&cost, &missing) {
            let job = job.clone();
            self.lane.pieces.insert(place, Piece { job, pages });
        }
    }

    /// Reads the inodes of all queued files in a few long requests, since `job` needs the device.
    fn preload_inodes(&mut self, job: &Job) {
        if let Some(names) = &mut self.names
            && self.lane.depth(job) >= PRELOAD_DEPTH
        {
            let walker = Walker {
                device: &mut self.device,
                now: self.now,
                urgent: false,
            };
            let largest_bytes = self.setup.profile.largest_request_bytes;
            let mut inodes = self.lane.jobs.news_of_inodes();
            if !inodes.is_empty() {
                inodes.splice(..0, job.target.inode);
                names.preload(&inodes, largest_bytes, walker);
            }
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
        let room = self.budget().saturating_sub(self.lane.unread.len()) * size;
        let most_bytes = room.min(self.setup.profile.largest_request_bytes);
        let lane = &mut self.lane;
        let bridge = |bytes| lane.shaper.bridge(&lane.cost, bytes);
        let pieces = lane.pieces.take_request(first, most_bytes, bridge);
        let (mut last_ticket, mut bytes) = (None, 0);
        for (at, piece @ Piece { job, pages }) in pieces.iter().enumerate() {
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
                self.lane.unread.add(key, job.run, job.cause, self.now);
                self.tally.counts.prefetched += 1;
                (last_ticket, bytes) = (Some(self.device.next_ticket()), bytes + size);
            }
        }
        self.submit();
        self.lane.reading.extend(last_ticket.zip(Some(bytes)));
    }
}
