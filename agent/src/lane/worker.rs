//! A lane's threads: what each does next, and when another is called in.
//!
//! One thread is enough while everything is cached. A thread calls the next just before it
//! blocks, so there are as many as the device keeps waiting.

use std::sync::{Arc, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::queue::{Piece, Place};
use super::{Job, Shared, State, detached, prepare, read};
use crate::cache::{Batch, CachedFile};

/// The engine knows the probe's events of detached work by this name.
pub const THREAD_NAME: &str = "forefetch-lane";
const MAX_THREADS: usize = 32;
/// FUSE work holds a whole process while it waits.
const MAX_FUSE_THREADS: usize = 8;
/// Several requests a turn save a quick device from waiting for threads.
const TURN_REQUESTS: usize = 4;
const STACK_BYTES: usize = 256 << 10;
/// All but the last thread end after this long without work.
const LINGER: Duration = Duration::from_secs(30);

#[derive(Clone, Copy)]
enum Stage {
    Close,
    Open,
    /// With room for so many requests.
    Read(usize),
}

enum Turn {
    Close(Vec<Arc<CachedFile>>),
    Open(Place, Job),
    /// Requests, and how many are in flight with them.
    Read(Vec<Vec<Piece>>, usize),
}

impl State {
    fn next_stage(&self) -> Option<Stage> {
        if !self.queue.discarded.is_empty() {
            return Some(Stage::Close);
        }
        let depth = self.device.depth();
        let (job, piece) = self.queue.heads();
        let is_early = |job: &Job| job.origin.cause.is_early();
        let is_urgent = job.into_iter().chain(piece).any(|job| !is_early(job));
        let room = |head: Option<&Job>, own: usize| {
            let limit = head
                .filter(|job| !(is_early(job) && is_urgent))
                .map_or(0, |job| job.depth(depth));
            // A cautious limit holds for both stages together.
            limit.saturating_sub(if limit < depth {
                self.opening + self.reading
            } else {
                own
            })
        };
        match (room(job, self.opening), room(piece, self.reading)) {
            (0, 0) => None,
            // Opening runs ahead while the device is busy, since it finds the pieces' neighbours.
            (1.., _) if self.opening == 0 && self.reading > 0 => Some(Stage::Open),
            (_, 0) => Some(Stage::Open),
            (_, room) => Some(Stage::Read(room)),
        }
    }

    fn next_turn(&mut self) -> Option<Turn> {
        match self.next_stage()? {
            Stage::Close => Some(Turn::Close(std::mem::take(&mut self.queue.discarded))),
            Stage::Open => {
                let (place, job) = self.queue.next_job(self.opening > 0)?;
                self.opening += 1;
                Some(Turn::Open(place, job))
            }
            Stage::Read(room) => {
                let most = room.min(TURN_REQUESTS);
                let cost = self.device.cost();
                let mut bridge = |bytes| self.volume.is_some() && self.shaper.bridge(&cost, bytes);
                let next = || {
                    Some(self.queue.next_request(cost.largest, &mut bridge))
                        .filter(|pieces| !pieces.is_empty())
                };
                let requests: Vec<Vec<Piece>> = std::iter::from_fn(next).take(most).collect();
                self.reading += requests.len();
                Some(Turn::Read(requests, self.reading))
            }
        }
    }
}

/// Wakes or starts one more thread, if there is work for it and none is on its way.
pub(super) fn recruit(shared: &Arc<Shared>, mut state: MutexGuard<'_, State>) {
    if state.called > 0 || state.next_stage().is_none() {
        return;
    }
    if state.idle > 0 {
        state.called += 1;
        drop(state);
        shared.work.notify_one();
    } else if state.threads
        < if shared.fuse {
            MAX_FUSE_THREADS
        } else {
            MAX_THREADS
        }
    {
        state.threads += 1;
        state.called += 1;
        drop(state);
        let own = Arc::clone(shared);
        let thread = std::thread::Builder::new()
            .name(THREAD_NAME.into())
            .stack_size(STACK_BYTES);
        if thread.spawn(move || work(&own)).is_err() {
            let mut state = shared.state();
            state.threads -= 1;
            state.called = state.called.saturating_sub(1);
        }
    }
}

fn work(shared: &Arc<Shared>) {
    let mut batch = Batch::default();
    let mut state = shared.state();
    state.called = state.called.saturating_sub(1);
    while !state.closed {
        if let Some(turn) = state.next_turn() {
            state.last_turn = Instant::now();
            drop(state);
            state = take_turn(shared, turn, &mut batch);
            continue;
        }
        state.idle += 1;
        let waited = shared
            .work
            .wait_timeout(state, LINGER)
            .unwrap_or_else(PoisonError::into_inner);
        state = waited.0;
        state.idle -= 1;
        state.called = state.called.saturating_sub(1);
        if waited.1.timed_out() && state.threads > 1 && state.next_stage().is_none() {
            break;
        }
    }
    state.threads -= 1;
}

fn take_turn<'a>(shared: &'a Arc<Shared>, turn: Turn, batch: &mut Batch) -> MutexGuard<'a, State> {
    let mut will_block = || recruit(shared, shared.state());
    match turn {
        Turn::Close(files) => {
            drop(files);
            shared.state()
        }
        Turn::Open(place, job) if shared.fuse => {
            will_block();
            detached::run(|| {
                for piece in prepare::open(shared, place, job, &mut || ()) {
                    let in_flight = shared.state().opening;
                    read::read(shared, vec![vec![piece]], in_flight, batch, &mut || ());
                }
            });
            let mut state = shared.state();
            state.opening -= 1;
            state
        }
        Turn::Open(place, job) => {
            let pieces = prepare::open(shared, place, job, &mut will_block);
            let mut state = shared.state();
            state.opening -= 1;
            state.queue.add_pieces(pieces);
            state
        }
        Turn::Read(requests, in_flight) => {
            let count = requests.len();
            read::read(shared, requests, in_flight, batch, &mut will_block);
            let mut state = shared.state();
            state.reading -= count;
            state
        }
    }
}
