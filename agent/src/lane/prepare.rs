//! The first stage: opening a file, and finding the pieces of it that are worth reading.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use engine::planner::requests::Request;
use engine::table::Action;
use engine::{PageSet, Pages};
use rustix::fs::FileType;

use super::queue::{Piece, Place};
use super::watch::Watch;
use super::{Chill, Job, Report, Shared};
use crate::cache::open::{self, Handle};
use crate::cache::{CachedFile, Extents};
use crate::lock;

/// Where a trace says only that a file was opened, this much of its beginning is fetched.
const WHOLE_FILE_BYTES: u64 = 64 << 20;
/// Fast devices gain less from joined requests than finding the neighbours costs.
const POSITION_MATTERS_S: f64 = 200e-6;

/// Loads the metadata of a job's file, and returns the pieces that are worth reading.
pub(super) fn open(
    shared: &Shared,
    place: Place,
    job: Job,
    will_block: &mut dyn FnMut(),
) -> Vec<Piece> {
    if !job.origin.is_wanted() {
        shared.state().queue.park(place, job);
        return Vec::new();
    }
    if shared.state().queue.could_go_direct(&job) && !open::is_cached(job.file.path.as_bytes()) {
        shared.feel(&job.origin, Chill::Paths);
        let mut state = shared.state();
        // The device may just have proved quick, and then the job would come back here.
        if state.queue.could_go_direct(&job) {
            state.queue.enter(place, job);
            return Vec::new();
        }
    }
    let handle = walk(shared, &job, will_block);
    if !job.reads() {
        return Vec::new();
    }
    let Some(handle) = handle.filter(|handle| handle.kind() == FileType::RegularFile) else {
        shared.report(Report::Stale);
        return Vec::new();
    };
    pieces(shared, place, job, &handle)
}

/// The pieces of a job's file that are worth reading.
pub(super) fn pieces(shared: &Shared, place: Place, mut job: Job, handle: &Handle) -> Vec<Piece> {
    {
        // The look-up may have been the device's first sign of life, so the window is taken now.
        let mut state = shared.state();
        let cost = state.device.cost();
        state
            .queue
            .gather(place, &mut job, cost.window(), cost.reach());
    }
    if job.certain && job.file.version.is_some_and(|version| handle.is(version)) {
        job.origin.is_genuine.store(true, Relaxed);
    }
    let wanted = trusted_ranges(shared, &job, handle);
    let Some(fd) = wanted.first().and_then(|_| handle.open()) else {
        return Vec::new();
    };
    let file = CachedFile::new(fd, shared.stacked);
    let needed = likely_pages(&wanted);
    let missing = not_cached(&file, wanted);
    if missing.is_empty() {
        return Vec::new();
    }
    // A few pages are always missing: those that were mapped along with others, and never read.
    if likely_pages(&missing) > needed / 2.0 {
        shared.feel(&job.origin, Chill::Data);
    }
    into_pieces(shared, place, job, file, &missing)
}

fn likely_pages(ranges: &[Request]) -> f32 {
    let likely = ranges.iter().filter(|range| range.probability >= 0.5);
    likely.map(|range| range.pages.len() as f32).sum()
}

/// Resolves the path, lists it if that is wanted, and reports what that took of the device.
fn walk(shared: &Shared, job: &Job, will_block: &mut dyn FnMut()) -> Option<Handle> {
    let mut before = None;
    let mut before_blocking = |is_certain: bool| {
        if is_certain {
            shared.feel(&job.origin, Chill::Paths);
        }
        will_block();
        before.get_or_insert_with(|| {
            super::inodes::preload(shared, job);
            Watch::start(shared)
        });
    };
    // That a name is not cached proves little, unless it is a learned file's: look-ups that fail
    // are the first thing that the kernel forgets.
    let mut before_look_up = || before_blocking(job.reads());
    let path = job.file.path.as_bytes();
    // The probe records resolved paths, so a link in one is new, and nothing that was learned.
    let handle = if job.reads() && job.knows_version() {
        open::resolve(path, &mut before_look_up)
    } else {
        let mounts = Arc::clone(&lock(&shared.commons.mounts));
        let is_here = |path: &[u8]| {
            mounts
                .holding(path)
                .is_some_and(|mount| mount.device == shared.device_number)
        };
        open::resolve_as_asked(path, is_here, &mut before_look_up)
    };
    if let (true, Ok(handle)) = (job.list, &handle) {
        before_blocking(false);
        handle.list();
    }
    if let Some(bytes @ 1..) = before.map(|watch| watch.stop(shared)) {
        shared.feel(&job.origin, Chill::Paths);
        // Directories are read a block at a time, and inodes in runs of up to 128 KiB.
        let requests = (bytes >> 17) + ((bytes & 0x1ffff) >> 12).clamp(1, 2);
        shared.report(Report::Walked {
            origin: Arc::clone(&job.origin),
            path: job.file.path.clone(),
            requests: requests as u32,
        });
    }
    handle.ok()
}

/// The job's ranges, as far as they hold for the file that is there now.
fn trusted_ranges(shared: &Shared, job: &Job, handle: &Handle) -> Vec<Request> {
    let mut ranges = job.ranges.clone();
    let mut whole = job.whole;
    if job.file.version.is_some_and(|version| !handle.is(version)) {
        shared.report(Report::Stale);
        let chances = ranges.drain(..).map(|range| range.probability).chain(whole);
        whole = chances
            .reduce(f32::max)
            .filter(|_| Action::after_change(handle.size()) == Action::ReadAll);
    }
    let pages = Pages::covering(0, WHOLE_FILE_BYTES);
    ranges.extend(whole.map(|probability| Request { pages, probability }));
    ranges
        .iter_mut()
        .for_each(|range| range.pages = range.pages.intersect(Pages::covering(0, handle.size())));
    ranges.retain(|range| !range.pages.is_empty());
    ranges
}

/// The uncached parts of `wanted`, in ascending order and without overlaps.
fn not_cached(file: &CachedFile, mut wanted: Vec<Request>) -> Vec<Request> {
    wanted.sort_by_key(|range| range.pages);
    let all: PageSet = wanted.iter().map(|range| range.pages).collect();
    let mut absent: PageSet = all
        .runs()
        .iter()
        .flat_map(|&run| file.missing(run))
        .collect();
    let mut missing = Vec::new();
    for range in wanted {
        missing.extend(
            absent
                .within(range.pages)
                .map(|pages| Request { pages, ..range }),
        );
        absent.remove(range.pages);
    }
    missing
}

/// Shapes `missing` into requests and books their memory. What finds no room is parked.
fn into_pieces(
    shared: &Shared,
    place: Place,
    job: Job,
    file: CachedFile,
    missing: &[Request],
) -> Vec<Piece> {
    let (cost, requests) = {
        let mut state = shared.state();
        let cost = state.device.cost();
        (cost, state.shaper.shape(&cost, missing))
    };
    let (Some(first), Some(last)) = (requests.first(), requests.last()) else {
        return Vec::new();
    };
    file.forgo_readahead();
    let extents = match cost.latency_s >= POSITION_MATTERS_S && !shared.fuse {
        true => Extents::of(&file, Pages::new(first.pages.start, last.pages.end)),
        false => Extents::default(),
    };
    let (job, file) = (Arc::new(job), Arc::new(file));
    let mut pieces = Vec::new();
    for (at, &request) in requests.iter().enumerate() {
        // Pages that only fill a gap are never used, and would stay booked until the run ends.
        let parts = missing
            .iter()
            .map(|part| part.pages.intersect(request.pages));
        let (bytes, budget) = (parts.map(Pages::bytes).sum(), &shared.commons.budget);
        let rest = || job.narrowed(requests[at..].to_vec());
        // A guess at the next program may stand for long, and must leave room for real launches.
        if job.origin.cause.is_early() && budget.granted() + bytes > budget.limit() / 2 {
            shared.state().queue.park(place, rest());
            break;
        }
        let Some(grant) = budget.bid(bytes, cost.benefit_s(bytes, request.probability)) else {
            shared.state().queue.starve(place, rest());
            break;
        };
        let position = extents.position(request.pages);
        pieces.push(Piece {
            place,
            job: Arc::clone(&job),
            file: Arc::clone(&file),
            request,
            position,
            grant,
        });
    }
    pieces
}
