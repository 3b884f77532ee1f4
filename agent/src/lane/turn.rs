//! What a lane's next free thread should do, given what is in flight.

use std::sync::Arc;
use std::time::Instant;

use super::queue::{Piece, Place};
use super::{Job, State};
use crate::cache::CachedFile;

/// Several requests a turn save a quick device from waiting for threads.
const MAX_REQUESTS: usize = 4;

pub enum Turn {
    Close(Vec<Arc<CachedFile>>),
    Open(Place, Job),
    OpenDirectly,
    /// Requests, and how many are in flight with them.
    Read(Vec<Vec<Piece>>, usize),
}

/// What the turns under way ask of the device.
#[derive(Clone, Copy, Debug, Default)]
pub struct Flight {
    pub turns: usize,
    pub opening: usize,
    direct: usize,
    pub requests: usize,
    bytes: u64,
}

#[derive(Clone, Copy)]
enum Stage {
    Close,
    Open,
    OpenDirectly,
    /// With room for so many requests.
    Read(usize),
}

impl State {
    pub(super) fn has_turn(&self) -> bool {
        self.next_stage().is_some()
    }

    /// Returns the turn and its share of the flight, which is for [`Self::end_turn`].
    pub(super) fn begin_turn(&mut self) -> Option<(Turn, Flight)> {
        let mut share = Flight {
            turns: 1,
            ..Flight::default()
        };
        let turn = match self.next_stage()? {
            Stage::Close => Turn::Close(std::mem::take(&mut self.queue.discarded)),
            Stage::Open => {
                share.opening = 1;
                let (place, job) = self.queue.jobs.take(self.flight.opening > 0)?;
                Turn::Open(place, job)
            }
            Stage::OpenDirectly => {
                share.direct = 1;
                Turn::OpenDirectly
            }
            Stage::Read(room) => {
                let requests = self.take_requests(room.min(MAX_REQUESTS), &mut share);
                Turn::Read(requests, self.flight.requests + share.requests)
            }
        };
        self.flight.turns += share.turns;
        self.flight.opening += share.opening;
        self.flight.direct += share.direct;
        self.flight.requests += share.requests;
        self.flight.bytes += share.bytes;
        self.last_turn = Instant::now();
        Some((turn, share))
    }

    pub(super) fn end_turn(&mut self, share: Flight) {
        self.flight.turns -= share.turns;
        self.flight.opening -= share.opening;
        self.flight.direct -= share.direct;
        self.flight.requests -= share.requests;
        self.flight.bytes -= share.bytes;
    }

    fn next_stage(&self) -> Option<Stage> {
        if !self.queue.discarded.is_empty() {
            return Some(Stage::Close);
        }
        let flight = self.flight;
        if flight.turns >= self.device.threads() {
            return None;
        }
        let is_idle = flight.opening + flight.direct + flight.requests == 0;
        let may_start = |job: &Job| is_idle || job.depth(&self.device.cost()) > 1;
        if flight.direct == 0 && self.queue.job_to_open_directly().is_some_and(may_start) {
            return Some(Stage::OpenDirectly);
        }
        let job = self.queue.job_to_open();
        let piece = self.queue.piece_to_read().map(|piece| &*piece.job);
        let is_early = |job: &Job| job.origin.cause.is_early();
        let is_urgent = job.into_iter().chain(piece).any(|job| !is_early(job));
        let room = |head: Option<&Job>, own: usize| {
            let head = head.filter(|job| !(is_early(job) && is_urgent));
            match head.map_or(0, |job| job.depth(&self.device.cost())) {
                // The most cautious limit holds for all stages together.
                1 => usize::from(is_idle),
                depth => depth.saturating_sub(own),
            }
        };
        let piece = piece.filter(|_| flight.bytes < self.device.cost().flight_bytes());
        match (room(job, flight.opening), room(piece, flight.requests)) {
            (0, 0) => None,
            // Opening runs ahead while the device is busy, since it finds the pieces' neighbours.
            (1.., _) if flight.opening == 0 && flight.requests > 0 => Some(Stage::Open),
            (_, 0) => Some(Stage::Open),
            (_, room) => Some(Stage::Read(room)),
        }
    }

    fn take_requests(&mut self, most: usize, share: &mut Flight) -> Vec<Vec<Piece>> {
        let cost = self.device.cost();
        let mut bridge = |bytes| self.volume.is_some() && self.shaper.bridge(&cost, bytes);
        let mut requests = Vec::new();
        while requests.len() < most
            && self.flight.bytes + share.bytes < self.device.cost().flight_bytes()
            && let Some(pieces) = self.queue.next_request(cost.largest, &mut bridge)
        {
            share.bytes += pieces
                .iter()
                .map(|piece| piece.request.pages.bytes())
                .sum::<u64>();
            share.requests += 1;
            requests.push(pieces);
        }
        requests
    }
}
