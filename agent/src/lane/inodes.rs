//! Reads the inodes of all queued files in a few long requests, ahead of their look-ups.

use std::sync::Arc;

use store::{PageSet, Pages};

use super::{Job, Report, Shared};
use crate::cache::open;
use crate::cache::volume::InodeTables;

/// A prediction that may not have this many requests in flight has not earned the effort yet.
const LEAST_DEPTH: usize = 4;
const MAX_REQUESTS: usize = 32;
/// What one window takes when the kernel reads it by itself.
const DEMAND_REQUESTS: u32 = 2;

/// To be called when the look-up for `job` has turned out to need the device.
pub(super) fn preload(shared: &Shared, job: &Job) {
    let Some(volume) = shared.volume() else {
        return;
    };
    let (cost, wanted) = {
        let mut state = shared.state();
        if job.depth(&state.device.cost()) < LEAST_DEPTH {
            return;
        }
        (state.device.cost(), state.queue.take_inodes())
    };

    let Some(file) = wanted.first().and_then(|_| volume.open()) else {
        return;
    };
    let Some(tables) = InodeTables::of(&file) else {
        return;
    };
    let (mut seen, mut absent) = (PageSet::default(), PageSet::default());
    for (path, inode) in wanted {
        let is_new = |&window: &Pages| seen.missing(window).next().is_some();
        let window = tables.window(inode).filter(is_new);
        let Some(window) = window.filter(|_| !open::is_cached(path.as_bytes())) else {
            continue;
        };
        seen.insert(window);
        let missing = file.missing(window);
        // The kernel's own reads stop at the ends of a table, and leave the rest of a window out.
        if missing.iter().map(|run| run.len()).sum::<u32>() > window.len() / 2 {
            absent.extend(missing);

            shared.report(Report::Walked {
                origin: Arc::clone(&job.origin),
                path,
                requests: DEMAND_REQUESTS,
            });
        }
        if absent.runs().len() >= MAX_REQUESTS {
            break;
        }
    }
    let requests = absent
        .runs()
        .iter()
        .flat_map(|run: &Pages| run.chunks(cost.largest));
    requests
        .take(MAX_REQUESTS)
        .for_each(|pages| file.prefetch(pages));
}
