//! Simulated time, and the identities of files and blocks.

use std::hash::BuildHasher;
use std::ops::{Add, AddAssign, Sub};
use std::time::Duration;

use foldhash::quality::FixedState;

/// A moment or a span of simulated time. Arithmetic saturates, whatever times a trace holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Nanos(pub u64);

impl Nanos {
    pub fn from_secs(seconds: f64) -> Self {
        Self((seconds * 1e9 + 0.5) as u64)
    }

    /// As a moment of the engine's.
    pub fn ns(self) -> i64 {
        i64::try_from(self.0).unwrap_or(i64::MAX)
    }

    pub fn as_secs(self) -> f64 {
        self.0 as f64 / 1e9
    }
}

impl From<Duration> for Nanos {
    fn from(span: Duration) -> Self {
        Self(u64::try_from(span.as_nanos()).unwrap_or(u64::MAX))
    }
}

impl Add for Nanos {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl AddAssign for Nanos {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Sub for Nanos {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

/// A file, as a hash of its path: a table of names would grow with the trace.
///
/// The top bits come from the folder alone. Read as a position on the disk, the key therefore
/// puts the files of a folder close together, as file systems do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct FileKey(pub u64);

impl FileKey {
    const FOLDER_BITS: u64 = !(u64::MAX >> 8);

    pub fn of(path: &[u8]) -> Self {
        Self(Self::of_folder(path).0 & Self::FOLDER_BITS | hash(path) & !Self::FOLDER_BITS)
    }

    /// What all files in the folder of `path` have in common.
    fn of_folder(path: &[u8]) -> Self {
        Self(hash(&path[..memchr::memrchr(b'/', path).unwrap_or(0)]))
    }
}

fn hash(bytes: &[u8]) -> u64 {
    FixedState::with_seed(0).hash_one(bytes)
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct BlockKey {
    pub file: FileKey,
    pub index: u64,
}

impl FileKey {
    pub fn block(self, index: u64) -> BlockKey {
        BlockKey { file: self, index }
    }
}
