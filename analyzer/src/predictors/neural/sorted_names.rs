//! The known files of each folder in alphabetical order, which is how globs and listings go.

use std::collections::BTreeMap;

use engine::Name;
use foldhash::HashMap;

use super::process::Seen;
use crate::predictors::Key;

const MOST_FILES: usize = 200_000;

/// A folder and an ending, then the path.
type Place = ((u64, u64), Name);

#[derive(Default)]
pub(super) struct SortedNames {
    sorted: BTreeMap<Place, Key>,
    /// Has every file of `sorted`.
    next: HashMap<Key, Option<Key>>,
}

impl SortedNames {
    /// The file after `file` among those of its folder and ending.
    pub fn after(&self, file: Key) -> Option<Key> {
        *self.next.get(&file)?
    }

    pub fn add(&mut self, seen: &Seen, path: &Name) {
        if self.next.contains_key(&seen.file) {
            return;
        }
        if self.next.len() >= MOST_FILES {
            *self = Self::default();
        }
        let place = ((seen.parts.folder, seen.parts.ending), path.clone());
        let beside = |(other, file): (&Place, &Key)| (other.0 == place.0).then_some(*file);
        let before = self.sorted.range(..&place).next_back().and_then(beside);
        let after = self.sorted.range(&place..).next().and_then(beside);
        self.next
            .extend(before.map(|before| (before, Some(seen.file))));
        self.next.insert(seen.file, after);
        self.sorted.insert(place, seen.file);
    }

    pub fn bytes(&self) -> usize {
        self.next.len() * size_of::<(Place, Key, Key, Option<Key>)>()
    }
}
