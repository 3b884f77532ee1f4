//! Reads the inodes of a prediction's files in a few long requests, ahead of their look-ups.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use engine::planner::Cause;
use engine::{PageSet, Pages};

use super::{Chill, Job, Origin, Report, Shared};
use crate::cache::open;
use crate::cache::volume::InodeTables;

/// A prediction that may not have this many requests in flight has not earned the effort yet.
const LEAST_DEPTH: usize = 4;
/// An episode may have this many windows read at first, and twice as many with each confirmation.
const FIRST_WINDOWS: u32 = 8;
const MAX_REQUESTS: usize = 32;
/// What one window takes when the kernel reads it by itself.
const DEMAND_REQUESTS: u32 = 2;

/// To be called when the look-up for `job` has turned out to need the device.
pub(super) fn preload(shared: &Shared, job: &Job) {
    let origin = &job.origin;
    let Some(volume) = shared.volume().filter(|_| may_go_on(origin)) else {
        return;
    };
    let mut state = shared.state();
    let cost = state.device.cost();
    if job.depth(&cost) < LEAST_DEPTH {
        return;
    }
    let wanted = state.queue.take_inodes(origin);
    drop(state);
    let Some(file) = wanted.first().and_then(|_| volume.open()) else {
        return;
    };
    let Some(tables) = InodeTables::of(&file) else {
        return;
    };
    let (mut seen, mut absent) = (PageSet::default(), PageSet::default());
    let mut wanted = wanted.into_iter();
    while may_go_on(origin)
        && absent.runs().len() < MAX_REQUESTS
        && let Some(inode) = wanted.next()
    {
        let is_new = |&window: &Pages| seen.missing(window).next().is_some();
        let window = tables.window(inode.number).filter(is_new);
        let Some(window) = window.filter(|_| !open::is_cached(inode.path.as_bytes())) else {
            continue;
        };
        seen.insert(window);
        let missing = file.missing(window);
        // The kernel's own reads stop at the ends of a table, and leave the rest of a window out.
        if missing.iter().map(|run| run.len()).sum::<u32>() > window.len() / 2 {
            absent.extend(missing);
            origin.windows.fetch_add(1, Relaxed);
            shared.report(Report::Walked {
                origin: Arc::clone(origin),
                path: inode.path,
                requests: DEMAND_REQUESTS,
            });
        }
    }
    let requests = absent
        .runs()
        .iter()
        .flat_map(|run| run.chunks(cost.largest));
    requests.for_each(|pages| file.prefetch(pages));
    shared.state().queue.put_back_inodes(wanted);
}

fn may_go_on(origin: &Origin) -> bool {
    let is_within_bounds = !matches!(origin.cause, Cause::Episode(_))
        || origin.windows.load(Relaxed) < FIRST_WINDOWS << origin.confirmations().min(8);
    is_within_bounds && origin.is_wanted() && origin.has_felt(Chill::Paths)
}
