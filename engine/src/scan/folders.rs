//! The listings that one process's scans go by.

use foldhash::{HashMap, HashSet};

use crate::Name;
use crate::listing::{Entry, Listing};
use crate::tuning::readahead::{LISTING_BYTES, MAX_LISTED_ENTRIES};

#[derive(Debug, Default)]
pub struct Folders {
    /// None until a listing that has been asked for arrives.
    listings: HashMap<Name, Option<Listing>>,
    entries: usize,
    /// Those that the process has listed itself, by fingerprint.
    pub visited: HashSet<u64>,
    /// Those that were too large to list: how many entries of each have been used since it was
    /// first asked for, and how many by the latest time.
    too_large: HashMap<Name, (u64, u64)>,
    /// For the caller to take: the folders to list, each unless it is larger than so many bytes.
    pub wanted: Vec<(Entry, u64)>,
}

impl Folders {
    pub fn get(&self, folder: &Name) -> Option<&Listing> {
        self.listings.get(folder)?.as_ref()
    }

    /// A folder is read a block at a time. So one that the process has not listed itself may have
    /// only as many blocks as the process has shown to be worth it.
    pub fn ask(&mut self, folder: Entry) {
        if !self.listings.contains_key(&folder.path) {
            let uses = self.too_large.get(&folder.path).map_or(0, |it| it.0);
            let bytes = match self.visited.contains(&folder.path.fingerprint()) {
                true => u64::MAX,
                false => LISTING_BYTES.after(uses as f64) as u64,
            };
            self.listings.insert(folder.path.clone(), None);
            self.wanted.push((folder, bytes));
        }
    }

    /// Takes in that `path` was used. A folder that was too large may be asked for again when
    /// that has happened twice as often in it, or when the process lists it.
    pub fn count_use(&mut self, path: &Name) {
        if self.too_large.is_empty() {
            return;
        }
        if self.too_large.remove(path).is_some() {
            self.listings.remove(path);
        }
        let folder = parent(path);
        if let Some((uses, asked_at)) = self.too_large.get_mut(&folder) {
            *uses += 1;
            if *uses > 2 * *asked_at {
                *asked_at = *uses;
                self.listings.remove(&folder);
            }
        }
    }

    /// What is still needed of those that make room is listed again, from the cache.
    pub fn insert(&mut self, folder: Name, listing: Option<Listing>) {
        if self.entries > MAX_LISTED_ENTRIES {
            *self = Self {
                wanted: std::mem::take(&mut self.wanted),
                ..Self::default()
            };
        }
        // A folder takes the memory of several entries.
        self.entries += listing.as_ref().map_or(0, Listing::len) + 8;
        match listing {
            Some(_) => drop(self.too_large.remove(&folder)),
            None => drop(self.too_large.entry(folder.clone()).or_default()),
        }
        self.listings.insert(folder, listing);
    }
}

/// The folder that `path` lies in.
pub fn parent(path: &Name) -> Name {
    Name::new(path.folder())
}

/// The deepest folder that is or holds `a` and that holds `b`, and the entry of it that leads to each.
pub fn fork(a: &Name, b: &Name) -> (Name, [Name; 2]) {
    let parts = |path: &'_ Name| path.as_bytes().split(|&it| it == b'/').count();
    let same = (a.as_bytes().split(|&it| it == b'/'))
        .zip(b.as_bytes().split(|&it| it == b'/'))
        .take_while(|(a, b)| a == b)
        .count()
        .min(parts(b) - 1);
    let prefix = |path: &Name, count: usize| {
        let parts = path.as_bytes().split(|&it| it == b'/').take(count);
        let length: usize = parts.map(|it| it.len() + 1).sum();
        Name::new(&path.as_bytes()[..length.saturating_sub(1)])
    };
    (prefix(b, same), [prefix(a, same + 1), prefix(b, same + 1)])
}
