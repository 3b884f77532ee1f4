//! A lane's threads.
//!
//! One thread is enough while everything is cached. A thread calls the next just before it
//! blocks, so there are as many as the device keeps waiting.

use std::sync::{Arc, MutexGuard, PoisonError};
use std::time::Duration;

use super::queue::Piece;
use super::turn::Turn;
use super::{Shared, State, detached, direct, prepare, read};
use crate::cache::Batch;

/// The engine knows the probe's events of detached work by this name.
pub const THREAD_NAME: &str = "forefetch-lane";
const MAX_THREADS: usize = 48;
/// FUSE work holds a whole process while it waits.
const MAX_FUSE_THREADS: usize = 8;
const STACK_BYTES: usize = 256 << 10;
/// All but the last thread end after this long without work.
const LINGER: Duration = Duration::from_secs(30);

/// Wakes or starts one more thread, if there is work for it and none is on its way.
pub(super) fn recruit(shared: &Arc<Shared>, mut state: MutexGuard<'_, State>) {
    if state.called > 0 || !state.has_turn() {
        return;
    }
    let most = if shared.fuse {
        MAX_FUSE_THREADS
    } else {
        MAX_THREADS
    };
    if state.idle > 0 {
        state.called += 1;
        drop(state);
        shared.work.notify_one();
    } else if state.threads < most {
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
    // The engine's priority is inherited, but a worker must not keep programs from running.
    let _ = rustix::process::setpriority_process(None, shared.commons.niceness);
    let mut batch = Batch::default();
    let mut state = shared.state();
    state.called = state.called.saturating_sub(1);
    while !state.closed {
        if let Some((turn, share)) = state.begin_turn() {
            drop(state);
            let pieces = take_turn(shared, turn, &mut batch);
            state = shared.state();
            state.end_turn(share);
            state.queue.add_pieces(pieces);
            continue;
        }
        state.idle += 1;
        let waited = shared.work.wait_timeout(state, LINGER);
        let (woken, waited) = waited.unwrap_or_else(PoisonError::into_inner);
        state = woken;
        state.idle -= 1;
        state.called = state.called.saturating_sub(1);
        if waited.timed_out() && state.threads > 1 && !state.has_turn() {
            break;
        }
    }
    state.threads -= 1;
}

/// Returns the pieces that are left for later turns.
fn take_turn(shared: &Arc<Shared>, turn: Turn, batch: &mut Batch) -> Vec<Piece> {
    let mut will_block = || recruit(shared, shared.state());
    match turn {
        Turn::Close(files) => drop(files),
        Turn::OpenDirectly => direct::open_all(shared),
        Turn::Read(requests, in_flight) => {
            read::read(shared, requests, in_flight, batch, &mut will_block)
        }
        Turn::Open(place, job) if !shared.fuse => {
            return prepare::open(shared, place, job, &mut will_block);
        }
        Turn::Open(place, job) => {
            will_block();
            detached::run(|| {
                let pieces = prepare::open(shared, place, job, &mut || ());
                let in_flight = shared.state().flight.opening * pieces.len();
                let requests = pieces.into_iter().map(|piece| vec![piece]).collect();
                read::read(shared, requests, in_flight, batch, &mut || ());
            });
        }
    }
    Vec::new()
}
