//! The listings that one process's scans go by.

use foldhash::{HashMap, HashSet};

use crate::Name;
use crate::listing::{Entry, Listing};
use crate::tuning::readahead::MAX_LISTED_ENTRIES;

#[derive(Debug, Default)]
pub struct Folders {
    /// None until a listing that has been asked for arrives.
    listings: HashMap<Name, Option<Listing>>,
    entries: usize,
    /// Those that the process has listed itself, by fingerprint.
    pub visited: HashSet<u64>,
    /// For the caller to take: the folders to list.
    pub wanted: Vec<Entry>,
}

impl Folders {
    pub fn get(&self, folder: &Name) -> Option<&Listing> {
        self.listings.get(folder)?.as_ref()
    }

    pub fn ask(&mut self, folder: Entry) {
        if !self.listings.contains_key(&folder.path) {
            self.listings.insert(folder.path.clone(), None);
            self.wanted.push(folder);
        }
    }

    /// What is still needed of those that make room is listed again, from the cache.
    pub fn insert(&mut self, folder: Name, listing: Listing) {
        if self.entries > MAX_LISTED_ENTRIES {
            (self.listings, self.visited, self.entries) = Default::default();
        }
        // A folder takes the memory of several entries.
        self.entries += listing.len() + 8;
        self.listings.insert(folder, Some(listing));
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
