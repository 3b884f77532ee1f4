//! What was used of each file, in bounded memory if need be.
//!
//! Past the bound, files are counted by distinct sampling (Gibbons, 2001): those whose hash ends
//! in so many zeros stand for all. The most used ones are kept beside them.

use std::hash::BuildHasher;

use engine::event::Event;
use engine::{Name, PageSet};
use foldhash::HashMap;

use super::usage::Usage;

#[derive(Default)]
struct File {
    usage: Usage,
    pages: PageSet,
}

#[derive(Default)]
pub(super) struct Files {
    pub most: Option<usize>,
    files: HashMap<Name, File>,
    /// One file in two to this power is in the sample.
    level: u32,
}

/// The hash is fixed, so that a trace always gives the same figures.
fn is_in_sample(name: &Name, level: u32) -> bool {
    let hasher = foldhash::quality::FixedState::default();
    hasher.hash_one(name.as_bytes()).trailing_zeros() >= level
}

impl Files {
    pub fn add(&mut self, event: &Event) {
        let file = self.files.entry(event.path.clone()).or_default();
        file.usage.add(event);
        file.pages.extend(event.pages());
        if self.most.is_some_and(|most| self.files.len() >= most) {
            self.make_room();
        }
    }

    fn make_room(&mut self) {
        let count = self.files.len();
        let sampled = self.files.keys().filter(|it| is_in_sample(it, self.level));
        self.level += u32::from(sampled.count() > count / 4);
        let rank = |file: &File| (file.usage.wait_s().to_bits(), file.usage.references);
        let mut ranks: Vec<(u64, u64)> = self.files.values().map(rank).collect();
        let least = *ranks.select_nth_unstable(count - 1 - count / 16).1;
        let level = self.level;
        // Removing from the table in place would leave marks that make it grow.
        let kept: Vec<(Name, File)> = (self.files.drain())
            .filter(|(name, file)| rank(file) > least || is_in_sample(name, level))
            .collect();
        self.files.extend(kept);
    }

    pub fn is_sampled(&self) -> bool {
        self.level > 0
    }

    /// Adds a figure of each file's pages up, over all files.
    pub fn sum(&self, figure: impl Fn(&PageSet) -> u64) -> u64 {
        let sample = (self.files.iter()).filter(|(name, _)| is_in_sample(name, self.level));
        let figures = sample.map(|(_, file)| figure(&file.pages));
        (figures.fold(0, u64::saturating_add)).saturating_mul(1 << self.level)
    }

    pub fn into_usage(self) -> impl Iterator<Item = (Name, Usage)> {
        (self.files.into_iter()).map(|(name, file)| (name, file.usage))
    }
}
