//! The first stage: opening a file, and finding the pieces of it that are worth reading.

use std::sync::Arc;
use std::time::Instant;

use rustix::fs::FileType;
use store::planner::requests::Request;
use store::table::Action;
use store::{PAGE_BYTES, PageSet, Pages};

use super::queue::{Piece, Place};
use super::{Job, Report, Shared};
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
    mut job: Job,
    will_block: &mut dyn FnMut(),
) -> Vec<Piece> {
    if !job.origin.is_wanted() {
        shared.state().queue.park(place, job);
        return Vec::new();
    }
    let handle = walk(shared, &job, will_block);
    if !job.reads() {
        return Vec::new();
    }
    let Some(handle) = handle.filter(|handle| handle.kind() == FileType::RegularFile) else {
        shared.report(Report::Stale);
        return Vec::new();
    };
    {
        // The look-up may have been the device's first sign of life, so the window is taken now.
        let mut state = shared.state();
        let window = state.device.window();
        state.queue.jobs.gather(place, &mut job, window);
    }
    let wanted = trusted_ranges(shared, &job, &handle);
    let Some(fd) = wanted.first().and_then(|_| handle.open()) else {
        return Vec::new();
    };
    let file = CachedFile::new(fd, shared.stacked);
    let missing = not_cached(&file, wanted);
    if missing.is_empty() {
        return Vec::new();
    }
    into_pieces(shared, place, job, file, &missing)
}

/// Resolves the path, lists it if that is wanted, and reports what that took of the device.
fn walk(shared: &Shared, job: &Job, will_block: &mut dyn FnMut()) -> Option<Handle> {
    let mut before = None;
    let mut before_blocking = || {
        will_block();
        before.get_or_insert_with(|| {
            super::inodes::preload(shared, job);
            (bytes_read(), Instant::now())
        });
    };
    let path = job.file.path.as_bytes();
    // The probe records resolved paths, so a link in one is new, and nothing that was learned.
    let handle = if job.reads()
        && job
            .file
            .version
            .is_some_and(|version| version.mtime_ns.is_some())
    {
        open::resolve(path, &mut before_blocking)
    } else {
        let mounts = Arc::clone(&lock(&shared.commons.mounts));
        let is_here = |path: &[u8]| {
            mounts
                .holding(path)
                .is_some_and(|mount| mount.device == shared.device_number)
        };
        open::resolve_as_asked(path, is_here, &mut before_blocking)
    };
    if let (true, Ok(handle)) = (job.list, &handle) {
        before_blocking();
        handle.list();
    }
    let blocked =
        before.map(|(bytes, began)| (bytes_read().saturating_sub(bytes), began.elapsed()));
    if let Some((bytes, elapsed)) = blocked.filter(|&(bytes, _)| bytes > 0) {
        // Directories are read a block at a time, and inodes in runs of up to 128 KiB.
        let requests = (bytes >> 17) + ((bytes & 0x1ffff) >> 12).clamp(1, 2);
        let mut state = shared.state();
        if bytes <= PAGE_BYTES {
            state.device.waited(elapsed);
        }
        let wait_s = requests as f64 * state.device.cost().latency_s;
        drop(state);
        shared.report(Report::Walked {
            origin: Arc::clone(&job.origin),
            path: job.file.path.clone(),
            wait_s,
        });
    }
    handle.ok()
}

/// What this thread has had read from block devices.
fn bytes_read() -> u64 {
    // SAFETY: `rusage` is plain numbers, for which zero is valid, and the call only writes to it.
    let usage = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_THREAD, &raw mut usage);
        usage
    };
    usage.ru_inblock as u64 * 512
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
        let bytes = request.pages.bytes();
        let Some(grant) = shared
            .commons
            .budget
            .bid(bytes, cost.benefit_s(bytes, request.probability))
        else {
            shared
                .state()
                .queue
                .starve(place, job.narrowed(requests[at..].to_vec()));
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
