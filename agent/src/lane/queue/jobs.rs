//! The files that a lane has still to open, in order of need.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use engine::{PageSet, Pages};
use foldhash::HashMap;

use super::Place;
use crate::lane::job::{Folder, Job};

/// How many of a file's later jobs are searched for neighbouring pages.
const LENDERS: usize = 16;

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

    /// Whether some job here reads the same file.
    pub fn has_file(&self, job: &Job) -> bool {
        let (file, first) = (job.file.path.fingerprint(), self.all.keys().next());
        let next = first.and_then(|&first| self.readers.range((file, first)..).next());
        next.is_some_and(|&(other, _)| other == file)
    }

    /// A job that is at `place` already is part of the same one, and needs only one open.
    pub fn insert(&mut self, place: Place, mut job: Job) {
        if let Some(same) = self.remove(place) {
            job.absorb(same);
        }
        if job.reads() {
            self.readers.insert((job.file.path.fingerprint(), place));
            *self.folders.entry(job.folder).or_default() += 1;
        }
        self.scouts.extend(job.is_scout.then_some(place));
        self.all.insert(place, job);
    }

    /// Takes the job that is needed soonest or, every other time that it `may_scout`, a scout.
    pub fn take(&mut self, may_scout: bool) -> Option<(Place, Job)> {
        self.scouting = may_scout && !self.scouting;
        let scout = self.scouts.first().filter(|_| self.scouting);
        let place = *scout.or(self.all.keys().next())?;
        Some((place, self.remove(place)?))
    }

    /// Moves into `job`, which was at `place`, what its origin needs of the file within `window`,
    /// and later pages within `reach` of those: reading them now saves their own requests.
    pub fn gather(&mut self, place: Place, job: &mut Job, window: Duration, reach: u32) {
        let file = job.file.path.fingerprint();
        let is_same = |other: &Job| {
            other.file.path == job.file.path && Arc::ptr_eq(&other.origin, &job.origin)
        };
        let mut lenders = 0;
        let later: Vec<Place> = (self.readers.range((file, place)..))
            .map_while(|&(other, place)| (other == file).then_some(place))
            .take_while(|later| {
                lenders += usize::from(later.due > place.due + window);
                lenders <= if reach == 0 { 0 } else { LENDERS }
            })
            .filter(|place| is_same(&self.all[place]))
            .collect();
        let mut near: Option<PageSet> = None;
        for at in later {
            let Some(mut later) = self.remove(at) else {
                continue;
            };
            if at.due <= place.due + window {
                job.absorb(later);
                continue;
            }
            let around = |pages: Pages| {
                Pages::new(
                    pages.start.saturating_sub(reach),
                    pages.end.saturating_add(reach),
                )
            };
            let near =
                near.get_or_insert_with(|| job.ranges.iter().map(|it| around(it.pages)).collect());
            job.borrow(&mut later, near);
            if later.reads() {
                self.insert(at, later);
            }
        }
    }

    pub fn take_where(&mut self, chosen: impl Fn(&Job) -> bool) -> Vec<(Place, Job)> {
        let all = self.all.iter().filter(|(_, job)| chosen(job));
        let places: Vec<Place> = all.map(|(&place, _)| place).collect();
        places
            .into_iter()
            .filter_map(|place| Some((place, self.remove(place)?)))
            .collect()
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
