//! How predictors know a file.

use std::hash::BuildHasher;

use foldhash::quality::FixedState;
use store::Name;

/// A 64-bit digest of a path, the same in every run.
///
/// It is the sum of the digests of the path's [`Parts`], so a predictor can name a relative of a
/// file, even one that it has never seen, by arithmetic alone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key(pub(crate) u64);

impl Key {
    pub fn of(path: &Name) -> Self {
        Parts::of(path).key()
    }
}

/// The digests of `/usr/lib/`, `libc` and `.so.6`.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Parts {
    pub folder: u64,
    pub stem: u64,
    pub ending: u64,
}

impl Parts {
    pub fn of(path: &Name) -> Self {
        let path = path.as_bytes();
        let (folder, name) = path.split_at(memchr::memrchr(b'/', path).map_or(0, |at| at + 1));
        let dot = name.iter().skip(1).position(|&byte| byte == b'.');
        let (stem, ending) = name.split_at(dot.map_or(name.len(), |at| at + 1));
        let digest = |part: u64, bytes: &[u8]| FixedState::with_seed(1).hash_one((part, bytes));
        Self {
            folder: digest(1, folder),
            stem: digest(2, stem),
            ending: digest(3, ending),
        }
    }

    pub fn key(self) -> Key {
        Key((self.folder.wrapping_add(self.stem)).wrapping_add(self.ending))
    }
}
