//! The files that are still to be opened for one prediction, in order of need.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use foldhash::HashMap;

use super::want::{Folder, Rank, Want, Wanted};
use crate::time::after;
use crate::tuning::schedule::SEARCHED_WANTS;
use crate::{PageSet, Pages};

#[derive(Debug, Default)]
pub struct Wants {
    all: BTreeMap<Rank, Want>,
    /// The first want of each folder. These go early, as every other there waits for the same
    /// blocks, and look-ups that wait together keep only one request in flight.
    folder_leaders: BTreeSet<Rank>,
    /// Whether the last want taken could have been one of those.
    took_leader: bool,
    /// The wants that read something: by their path's fingerprint, and counted by folder.
    readers: BTreeSet<(u64, Rank)>,
    folders: HashMap<Folder, usize>,
}

impl Wants {
    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn first(&self) -> Option<&Want> {
        self.all.values().next()
    }

    pub fn has_reads_in(&self, folder: Folder) -> bool {
        self.folders.contains_key(&folder)
    }

    pub fn reads_file_of(&self, want: &Want) -> bool {
        self.first()
            .is_some_and(|first| self.readers_from(want, first.rank).next().is_some())
    }

    /// A want of the same rank is part of the same one, and needs only one open.
    pub fn insert(&mut self, mut want: Want) {
        if let Some(same) = self.remove(want.rank) {
            want.absorb(same);
        }
        if want.reads() {
            self.readers
                .insert((want.file.path.fingerprint(), want.rank));
            *self.folders.entry(want.folder).or_default() += 1;
        }
        (self.folder_leaders).extend(want.leads_folder.then_some(want.rank));
        self.all.insert(want.rank, want);
    }

    /// Takes the want that is needed soonest or, every other time that it `may_skip`, the first
    /// of another folder.
    pub fn take(&mut self, may_skip: bool) -> Option<Want> {
        self.took_leader = may_skip && !self.took_leader;
        let leader = self.folder_leaders.first().filter(|_| self.took_leader);
        self.remove(*leader.or(self.all.keys().next())?)
    }

    pub fn take_all(&mut self) -> impl Iterator<Item = Want> + use<> {
        std::mem::take(self).all.into_values()
    }

    /// Moves into `want` what is needed of its file within `window`, and later pages within
    /// `reach` of those: reading them now saves their own requests.
    pub fn gather(&mut self, want: &mut Want, window: Duration, reach: u32) {
        let end_ns = after(want.rank.due_ns, window);
        let later = || self.readers_from(want, want.rank);
        let soon = later().take_while(|rank| rank.due_ns <= end_ns).count();
        let searched = if reach == 0 { 0 } else { SEARCHED_WANTS };
        let ranks: Vec<Rank> = later().take(soon + searched).collect();
        let mut later = ranks.into_iter().filter_map(|rank| self.remove(rank));
        later.by_ref().take(soon).for_each(|it| want.absorb(it));
        let later: Vec<Want> = later.collect();
        if later.is_empty() {
            return;
        }
        let around = |&Wanted { pages, .. }: &Wanted| {
            let start = pages.start.saturating_sub(reach);
            Pages::new(start, pages.end.saturating_add(reach))
        };
        let near: PageSet = want.ranges.iter().map(around).collect();
        for mut later in later {
            want.take_near(&mut later, &near);
            if later.reads() {
                self.insert(later);
            }
        }
    }

    /// The wants from `first` on that read the same file as `want`.
    fn readers_from(&self, want: &Want, first: Rank) -> impl Iterator<Item = Rank> {
        let file = want.file.path.fingerprint();
        (self.readers.range((file, first)..))
            .map_while(move |&(other, rank)| (other == file).then_some(rank))
            .filter(|rank| {
                self.all[rank].file.path == want.file.path
                    && self.all[rank].file.version == want.file.version
            })
    }

    fn remove(&mut self, rank: Rank) -> Option<Want> {
        let want = self.all.remove(&rank)?;
        self.folder_leaders.remove(&rank);
        if self.readers.remove(&(want.file.path.fingerprint(), rank)) {
            let count = self.folders.entry(want.folder).or_insert(1);
            *count -= 1;
            if *count == 0 {
                self.folders.remove(&want.folder);
            }
        }
        Some(want)
    }
}
