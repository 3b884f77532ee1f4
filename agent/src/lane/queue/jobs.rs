//! The files that a lane has still to open, in order of need.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use store::Name;

use super::Place;
use crate::lane::job::{Folder, Job};

#[derive(Debug, Default)]
pub struct Jobs {
    all: BTreeMap<Place, Job>,
    /// The first job of each folder. These go early, as every other there waits for the same
    /// blocks, and threads that wait together keep only one request in flight.
    scouts: BTreeSet<Place>,
    /// Whether the last job taken could have been a scout.
    scouting: bool,
    /// The jobs that have something to read: by their path's fingerprint, and counted by folder.
    readers: BTreeSet<(u64, Place)>,
    folders: HashMap<Folder, usize>,
    has_new_inodes: bool,
}

impl Jobs {
    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn first(&self) -> Option<(Place, &Job)> {
        self.all.first_key_value().map(|(&place, job)| (place, job))
    }

    pub fn has_reads_in(&self, folder: Folder) -> bool {
        self.folders.contains_key(&folder)
    }

    /// A job that is at `place` already is part of the same one, and needs only one open.
    pub fn insert(&mut self, place: Place, mut job: Job, is_scout: bool) {
        if let Some(same) = self.remove(place) {
            job.absorb(same);
        }
        if job.reads() {
            self.readers.insert((job.file.path.fingerprint(), place));
            *self.folders.entry(job.folder).or_default() += 1;
        }
        self.scouts.extend(is_scout.then_some(place));
        self.has_new_inodes |= job.file.inode.is_some();
        self.all.insert(place, job);
    }

    /// Takes the job that is needed soonest or, every other time that it `may_scout`, a scout.
    pub fn take(&mut self, may_scout: bool) -> Option<(Place, Job)> {
        self.scouting = may_scout && !self.scouting;
        let scout = self.scouts.first().filter(|_| self.scouting);
        let place = *scout.or(self.all.keys().next())?;
        Some((place, self.remove(place)?))
    }

    /// Moves into `job`, which was at `place`, what its origin needs of the file within `window`.
    pub fn gather(&mut self, place: Place, job: &mut Job, window: Duration) {
        let file = job.file.path.fingerprint();
        let until = Place {
            due: place.due + window,
            serial: u64::MAX,
            ..place
        };
        let later = self
            .readers
            .range((file, place)..=(file, until))
            .map(|&(_, place)| place);
        let is_same = |other: &Job| {
            other.file.path == job.file.path && Arc::ptr_eq(&other.origin, &job.origin)
        };
        let later: Vec<Place> = later.filter(|place| is_same(&self.all[place])).collect();
        later
            .into_iter()
            .filter_map(|place| self.remove(place))
            .for_each(|later| job.absorb(later));
    }

    pub fn take_unwanted(&mut self) -> Vec<(Place, Job)> {
        let unwanted = self.all.iter().filter(|(_, job)| !job.origin.is_wanted());
        let places: Vec<Place> = unwanted.map(|(&place, _)| place).collect();
        places
            .into_iter()
            .filter_map(|place| Some((place, self.remove(place)?)))
            .collect()
    }

    /// The inodes of the jobs that have come since the last call, in order of need.
    pub fn take_inodes(&mut self) -> Vec<(Name, u32)> {
        if !std::mem::take(&mut self.has_new_inodes) {
            return Vec::new();
        }
        let inode = |job: &mut Job| {
            job.file
                .inode
                .take()
                .map(|inode| (job.file.path.clone(), inode))
        };
        self.all.values_mut().filter_map(inode).collect()
    }

    fn remove(&mut self, place: Place) -> Option<Job> {
        let job = self.all.remove(&place)?;
        self.scouts.remove(&place);
        if self.readers.remove(&(job.file.path.fingerprint(), place)) {
            let count = self.folders.entry(job.folder).or_insert(1);
            *count -= 1;
            if *count == 0 {
                self.folders.remove(&job.folder);
            }
        }
        Some(job)
    }
}
