//! The files that a lane has still to open, in order of need.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use store::planner::RunId;

use super::Place;
use crate::simulate::advisor::Job;
use crate::simulate::units::{FileKey, Nanos};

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

    pub fn first(&self) -> Option<(Place, &Job)> {
        (self.all.first_key_value()).map(|(&place, job)| (place, &**job))
    }

    pub fn has_reads_in(&self, folder: FileKey) -> bool {
        let next = self.readers.range((folder, FileKey(0), Place::default())..);
        next.take(1).any(|reader| reader.0 == folder)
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

    /// Adds to `job`, which was at `place`, what its run needs of the file within `window`.
    pub fn gather(&mut self, place: Place, job: &mut Arc<Job>, window: Nanos) {
        let key = |place| (job.folder, job.target.file, place);
        let until = Place {
            due: place.due + window,
            serial: u64::MAX,
            ..place
        };
        let later: Vec<Place> = (self.readers.range(key(place)..=key(until)))
            .map(|reader| reader.2)
            .filter(|later| self.all[later].run == job.run)
            .collect();
        for later in later.into_iter().filter_map(|later| self.remove(later)) {
            Arc::make_mut(job).ranges.extend(&later.ranges);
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

    fn remove(&mut self, place: Place) -> Option<Arc<Job>> {
        let job = self.all.remove(&place)?;
        self.scouts.remove(&place);
        self.readers.remove(&(job.folder, job.target.file, place));
        Some(job)
    }
}
