//! The order in which a lane opens files and reads pieces.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use store::planner::requests::Request;
use store::{Name, Pages};

use super::Job;
use crate::budget::Grant;
use crate::cache::CachedFile;

/// Needs within this many latencies of each other count as simultaneous: the device would take
/// longer to serve them apart than the program takes from one to the other.
const WINDOW_LATENCIES: f64 = 200.0;
/// Further jobs are dropped, as on a mount that hangs.
const MAX_JOBS: usize = 50_000;
/// Opening stops while this many pieces wait, since each keeps a descriptor.
const MAX_PIECES: usize = 512;

const SMALL_PAGES: u32 = 32;

/// A place in the order of need.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    /// Work for programs that have not started comes after all other.
    early: bool,
    due: Instant,
    serial: u64,
    part: u32,
}

/// Up to one request's worth of an open file.
#[derive(Debug)]
pub struct Piece {
    pub place: Place,
    pub job: Arc<Job>,
    pub file: Arc<CachedFile>,
    pub request: Request,
    /// Where on the device it begins.
    pub position: Option<u64>,
    pub grant: Grant,
}

impl Piece {
    /// The bytes of the device that hold it.
    pub fn span(&self) -> Option<Range<u64>> {
        self.position
            .map(|start| start..start + self.request.pages.bytes())
    }
}

#[derive(Debug, Default)]
pub struct Queue {
    jobs: BTreeMap<Place, Job>,
    /// The first job of each directory. These go early, as every other there waits for the same
    /// blocks, and threads that wait together keep only one request in flight.
    scouts: BTreeSet<Place>,
    scouting: bool,
    /// How many jobs with something to read each folder has.
    folders: HashMap<Box<[u8]>, usize>,

    has_inodes: bool,
    /// Jobs that are held.
    parked: Vec<(Place, Job)>,
    /// The budget has refused a job. Nothing more is opened until the next [`Self::review`].
    starved: bool,
    pieces: BTreeMap<Place, Piece>,
    by_position: BTreeMap<u64, Place>,
    /// Files that are no longer wanted. A worker closes them, since closing can block.
    pub discarded: Vec<Arc<CachedFile>>,
    serial: u64,
}

impl Queue {
    pub fn len(&self) -> usize {
        self.jobs.len() + self.pieces.len() + self.discarded.len()
    }

    pub fn has_parked(&self) -> bool {
        !self.parked.is_empty()
    }

    pub fn is_starved(&self) -> bool {
        self.starved
    }

    pub fn add(&mut self, jobs: Vec<Job>, latency_s: f64) {
        let window = Duration::from_secs_f64(latency_s * WINDOW_LATENCIES);
        let mut places: HashMap<Name, Place> = HashMap::default();
        let mut folders: HashSet<&[u8]> = HashSet::default();
        let paths: Vec<Name> = jobs.iter().map(|job| job.file.path.clone()).collect();
        let mut due = Duration::ZERO;
        for (job, path) in jobs.into_iter().zip(&paths) {
            let earlier = places.get(path).and_then(|place| self.jobs.get_mut(place));
            if let Some(earlier) = earlier
                .filter(|it| Arc::ptr_eq(&it.origin, &job.origin) && job.due <= it.due + window)
            {
                earlier.absorb(job);
                continue;
            }
            if self.jobs.len() + self.parked.len() >= MAX_JOBS {
                return;
            }
            // The planner's order stands, also where due times of different launches disagree.
            due = due.max(job.due);
            self.serial += 1;
            let early = job.origin.cause.is_early();
            let place = Place {
                early,
                due: job.origin.triggered + due,
                serial: self.serial,
                part: 0,
            };
            places.insert(path.clone(), place);
            let bytes = path.as_bytes();
            if folders.insert(&bytes[..bytes.iter().rposition(|&byte| byte == b'/').unwrap_or(0)])
                && !early
            {
                self.scouts.insert(place);
            }
            self.has_inodes |= job.file.inode.is_some();
            self.jobs.insert(place, job);
        }

        self.count_folders();
    }

    /// Keeps a job until the next [`Self::review`].
    pub fn park(&mut self, place: Place, job: Job) {
        self.parked.push((place, job));
    }

    /// Takes back a job that found no memory.
    pub fn starve(&mut self, place: Place, job: Job) {
        self.park(place, job);
        self.starved = true;
    }

    pub fn review(&mut self) {
        self.starved = false;
        let unwanted = self
            .pieces
            .iter()
            .filter(|(_, piece)| !piece.job.origin.is_wanted());
        for place in unwanted.map(|(&place, _)| place).collect::<Vec<_>>() {
            let piece = self.remove(place);
            self.set_aside(piece);
        }
        self.parked
            .extend(self.jobs.extract_if(.., |_, job| !job.origin.is_wanted()));
        self.parked.retain(|(_, job)| !job.origin.is_cancelled());
        self.scouts.retain(|place| self.jobs.contains_key(place));
        for (place, job) in self
            .parked
            .extract_if(.., |(_, job)| job.origin.is_wanted())
        {
            // The pieces of one job come back together, and need only one open.
            match self.jobs.get_mut(&place) {
                Some(same) => same.absorb(job),
                None => drop(self.jobs.insert(place, job)),
            }
        }
        self.count_folders();
    }

    pub fn add_pieces(&mut self, pieces: Vec<Piece>) {
        for mut piece in pieces {
            if !piece.job.origin.is_wanted() {
                self.set_aside(piece);
                continue;
            }
            piece.place.part = piece.request.pages.start;
            if let Some(twin) = self
                .pieces
                .contains_key(&piece.place)
                .then(|| self.remove(piece.place))
            {
                self.discarded.push(twin.file);
            }
            self.by_position
                .extend(piece.position.map(|position| (position, piece.place)));
            self.pieces.insert(piece.place, piece);
        }
    }

    /// The job that is needed soonest, unless nothing can be opened now, and that of the piece.
    pub fn heads(&self) -> (Option<&Job>, Option<&Job>) {
        let job = self.jobs.first_key_value();
        let is_sooner = job.map(|job| job.0) < self.pieces.keys().next();
        let has_room = !self.starved && (self.pieces.len() < MAX_PIECES || is_sooner);
        (
            job.filter(|_| has_room).map(|job| job.1),
            self.ripe_piece().map(|piece| &*piece.job),
        )
    }

    /// Takes the job that is needed soonest and a scout by turns.
    pub fn next_job(&mut self, with_scouts: bool) -> Option<(Place, Job)> {
        self.scouting = with_scouts && !self.scouting;
        let scout = self.scouts.first().filter(|_| self.scouting);
        let place = *scout.or(self.jobs.keys().next())?;
        self.scouts.remove(&place);
        let job = self.jobs.remove(&place)?;
        if let Some(count) = self.folders.get_mut(job.folder()).filter(|_| job.reads()) {
            *count -= 1;
            if *count == 0 {
                self.folders.remove(job.folder());
            }
        }
        Some((place, job))
    }

    /// The piece needed soonest and its neighbours on the device, up to `largest` pages in all,
    /// in the device's order. `bridge` says whether to read so many bytes between two of them.
    pub fn next_request(
        &mut self,
        largest: u32,
        mut bridge: impl FnMut(u64) -> bool,
    ) -> Vec<Piece> {
        let Some(first) = self.ripe_piece().map(|piece| piece.place) else {
            return Vec::new();
        };
        let mut request = VecDeque::from([self.remove(first)]);
        let Some(mut span) = request[0].span() else {
            return request.into();
        };
        let largest = Pages::new(0, largest).bytes();
        let mut joins = |left: &Range<u64>, right: &Range<u64>| {
            let gap = right
                .start
                .checked_sub(left.end)
                .filter(|_| right.end - left.start <= largest);
            gap.is_some_and(|gap| gap == 0 || bridge(gap))
        };
        while let Some((place, next)) = self
            .spanning(self.by_position.range(span.end..).next())
            .filter(|next| joins(&span, &next.1))
        {
            span.end = next.end;
            request.push_back(self.remove(place));
        }
        while let Some((place, next)) = self
            .spanning(self.by_position.range(..span.start).next_back())
            .filter(|next| joins(&next.1, &span))
        {
            span.start = next.start;
            request.push_front(self.remove(place));
        }
        request.into()
    }

    /// The inodes of the jobs that have come since the last call, in order of need.
    pub fn take_inodes(&mut self) -> Vec<(Name, u32)> {
        if !std::mem::take(&mut self.has_inodes) {
            return Vec::new();
        }
        let inode = |job: &mut Job| Some((job.file.inode.take()?, job.file.path.clone()));
        self.jobs
            .values_mut()
            .filter_map(inode)
            .map(|(inode, path)| (path, inode))
            .collect()
    }

    /// The first piece that is not waiting for company: a small file whose folder has more
    /// to open is likely to get neighbours.
    fn ripe_piece(&self) -> Option<&Piece> {
        let is_opening = !self.starved && self.pieces.len() < MAX_PIECES;
        let waits = |piece: &Piece| {
            let is_small = piece.request.pages.len() < SMALL_PAGES && piece.position.is_some();
            is_opening && is_small && self.folders.contains_key(piece.job.folder())
        };
        self.pieces.values().find(|piece| !waits(piece))
    }

    fn spanning(&self, entry: Option<(&u64, &Place)>) -> Option<(Place, Range<u64>)> {
        let (_, &place) = entry?;
        Some((place, self.pieces[&place].span()?))
    }

    fn count_folders(&mut self) {
        self.folders.clear();
        for job in self.jobs.values().filter(|job| job.reads()) {
            *self.folders.entry(job.folder().into()).or_default() += 1;
        }
    }

    fn remove(&mut self, place: Place) -> Piece {
        let piece = self
            .pieces
            .remove(&place)
            .expect("only places of queued pieces are kept");
        if let Some(position) = piece
            .position
            .filter(|position| self.by_position.get(position) == Some(&place))
        {
            self.by_position.remove(&position);
        }
        piece
    }

    /// Turns a piece back into a job, so that no file stays open for work that is not being done.
    fn set_aside(&mut self, piece: Piece) {
        if !piece.job.origin.is_cancelled() {
            self.park(
                Place {
                    part: 0,
                    ..piece.place
                },
                piece.job.narrowed(vec![piece.request]),
            );
        }
        self.discarded.push(piece.file);
    }
}
