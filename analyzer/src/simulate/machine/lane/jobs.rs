//! The files that a lane has still to open, in order of need.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use engine::planner::RunId;
use engine::planner::requests::Request;
use engine::{PageSet, Pages};

use super::Place;
use crate::simulate::advisor::Job;
use crate::simulate::units::{FileKey, Nanos};

/// How many of a file's later jobs are searched for neighbouring pages.
const LENDERS: usize = 16;

#[derive(Default)]
pub(super) struct Jobs {
    all: BTreeMap<Place, Arc<Job>>,
    /// These go early, since every other job of their folders waits for the same metadata.
    scouts: BTreeSet<Place>,
    scouting: bool,
    /// The jobs that have something to read, by folder and file.
    readers: BTreeSet<(FileKey, FileKey, Place)>,
    has_new_inodes: bool,
}

impl Jobs {
    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn first(&self) -> Option<(Place, &Arc<Job>)> {
        (self.all.first_key_value()).map(|(&place, job)| (place, job))
    }

    pub fn has_reads_in(&self, folder: FileKey) -> bool {
        let next = self.readers.range((folder, FileKey(0), Place::default())..);
        next.take(1).any(|reader| reader.0 == folder)
    }

    pub fn reads_file_of(&self, job: &Job) -> bool {
        self.readers_of(job, Place::default()).next().is_some()
    }

    pub fn insert(&mut self, place: Place, job: Arc<Job>) {
        if !job.ranges.is_empty() {
            self.readers.insert((job.folder, job.target.file, place));
        }
        self.scouts.extend(job.scout.then_some(place));
        self.has_new_inodes |= job.target.inode.is_some();
        self.all.insert(place, job);
    }

    /// Takes the job that is needed soonest or, every other time that it `may_scout`, a scout.
    pub fn take(&mut self, may_scout: bool) -> Option<(Place, Arc<Job>)> {
        self.scouting = may_scout && !self.scouting;
        let scout = self.scouts.first().filter(|_| self.scouting);
        let place = *scout.or(self.all.keys().next())?;
        Some((place, self.remove(place)?))
    }

    pub fn take_run(&mut self, run: RunId) -> Vec<(Place, Arc<Job>)> {
        let own = self.all.iter().filter(|(_, job)| job.run == run);
        let places: Vec<Place> = own.map(|(&place, _)| place).collect();
        (places.into_iter())
            .filter_map(|place| Some((place, self.remove(place)?)))
            .collect()
    }

    /// Moves into `job`, which was at `place`, what its run needs of the file within `window`,
    /// and later pages within `reach` of those.
    pub fn gather(&mut self, place: Place, job: &mut Arc<Job>, window: Nanos, reach: u32) {
        let own = || (self.readers_of(job, place)).filter(|at| self.all[at].run == job.run);
        let soon = own().take_while(|at| at.due <= place.due + window).count();
        let mut places: Vec<Place> = own().take(soon + LENDERS).collect();
        let lenders = places.split_off(soon);
        for later in places.into_iter().filter_map(|at| self.remove(at)) {
            Arc::make_mut(job).ranges.extend(&later.ranges);
        }
        if reach == 0 || lenders.is_empty() {
            return;
        }
        let around = |&Request { pages, .. }: &Request| {
            Pages::new(
                pages.start.saturating_sub(reach),
                pages.end.saturating_add(reach),
            )
        };
        let near: PageSet = job.ranges.iter().map(around).collect();
        for at in lenders {
            let Some(mut later) = self.remove(at) else {
                continue;
            };
            let kept = &mut Arc::make_mut(&mut later).ranges;
            for range in std::mem::take(kept) {
                let part = |pages| Request { pages, ..range };
                Arc::make_mut(job)
                    .ranges
                    .extend(near.within(range.pages).map(part));
                kept.extend(near.missing(range.pages).map(part));
            }
            if !kept.is_empty() {
                self.insert(at, later);
            }
        }
    }

    /// The inodes of all jobs in order of need, if any have come since the last call.
    pub fn news_of_inodes(&mut self) -> Vec<u64> {
        if !std::mem::take(&mut self.has_new_inodes) {
            return Vec::new();
        }
        let inodes = self.all.values().filter_map(|job| job.target.inode);
        inodes.collect()
    }

    /// The jobs from `place` on that read the same file as `job`.
    fn readers_of(&self, job: &Job, place: Place) -> impl Iterator<Item = Place> {
        let file = (job.folder, job.target.file);
        (self.readers.range((file.0, file.1, place)..))
            .map_while(move |reader| ((reader.0, reader.1) == file).then_some(reader.2))
    }

    fn remove(&mut self, place: Place) -> Option<Arc<Job>> {
        let job = self.all.remove(&place)?;
        self.scouts.remove(&place);
        self.readers.remove(&(job.folder, job.target.file, place));
        Some(job)
    }
}
