//! A folder's entries, in each of the orders in which programs go through them.

use std::hash::BuildHasher;

use foldhash::HashMap;

use crate::Name;

/// As listed, by bytes, as a locale sorts, and by number; each with folders in place or last.
pub const ORDERS: usize = 8;

/// A regular file or a folder.
#[derive(Clone, Debug)]
pub struct Entry {
    pub path: Name,
    pub inode: u32,
    pub is_folder: bool,
}

/// Entries that a program is likely to take or leave alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Kind {
    pub is_folder: bool,
    pub is_hidden: bool,
    extension: u32,
}

impl Entry {
    pub(crate) fn kind(&self) -> Kind {
        let name = self.path.file_name();
        let dot = name.iter().rposition(|&byte| byte == b'.');
        let extension = dot.filter(|_| !self.is_folder).map(|at| &name[at..]);
        // The parts of an archive or a log are numbered there.
        let extension = extension.filter(|it| !it[1..].iter().all(u8::is_ascii_digit));
        Kind {
            is_folder: self.is_folder,
            is_hidden: name.starts_with(b"."),
            extension: foldhash::fast::FixedState::default().hash_one(extension) as u32,
        }
    }
}

#[derive(Debug)]
pub struct Listing {
    entries: Vec<Entry>,
    /// By the path's fingerprint.
    numbers: HashMap<u64, u32>,
    /// For each order, the entries' numbers, and each entry's position among those.
    orders: [(Vec<u32>, Vec<u32>); ORDERS],
}

impl Listing {
    /// `entries` are as the kernel gave them. Sorting takes a while, so a worker calls this.
    pub fn new(entries: Vec<Entry>) -> Self {
        let name = |&number: &u32| entries[number as usize].path.file_name();
        let listed: Vec<u32> = (0..entries.len() as u32).collect();
        let mut by_bytes = listed.clone();
        by_bytes.sort_unstable_by_key(name);
        let (mut by_locale, mut by_number) = (by_bytes.clone(), by_bytes.clone());
        by_locale.sort_by_cached_key(|it| letters(name(it)));
        by_number.sort_by_cached_key(|it| padded(name(it)));
        let sorted = [listed, by_bytes, by_locale, by_number];
        let order = |index: usize| {
            let mut numbers = sorted[index / 2].clone();
            if index % 2 == 1 {
                numbers.sort_by_key(|&it| entries[it as usize].is_folder);
            }
            let mut positions = vec![0; numbers.len()];
            (numbers.iter().zip(0..)).for_each(|(&number, at)| positions[number as usize] = at);
            (numbers, positions)
        };
        let fingerprints = entries.iter().map(|it| it.path.fingerprint());
        Self {
            numbers: fingerprints.zip(0..).collect(),
            orders: std::array::from_fn(order),
            entries,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(crate) fn get(&self, path: &Name) -> Option<&Entry> {
        Some(&self.entries[*self.numbers.get(&path.fingerprint())? as usize])
    }

    /// The entries that come after `path` in `order`, or all if it is none of them.
    pub(crate) fn after(
        &self,
        path: &Name,
        order: usize,
    ) -> impl Iterator<Item = &Entry> + Clone + use<'_> {
        let (numbers, positions) = &self.orders[order];
        let number = self.numbers.get(&path.fingerprint());
        let next = number.map_or(0, |&it| positions[it as usize] as usize + 1);
        numbers[next..].iter().map(|&it| &self.entries[it as usize])
    }
}

/// Most locales compare letters and digits first, whatever their case.
fn letters(name: &[u8]) -> Vec<u8> {
    let kept = name
        .iter()
        .filter(|it| !it.is_ascii_punctuation() && **it != b' ');
    kept.map(u8::to_ascii_lowercase).collect()
}

/// With each number's length before it, so that 9 sorts before 10.
fn padded(name: &[u8]) -> Vec<u8> {
    let mut key = Vec::with_capacity(name.len() + 4);
    for part in name.chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit()) {
        if part[0].is_ascii_digit() {
            key.extend([b'0', part.len() as u8]);
        }
        key.extend(part);
    }
    key
}
