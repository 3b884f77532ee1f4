//! How predictors know a file.

use std::hash::BuildHasher;

use engine::Name;
use foldhash::quality::FixedState;

/// Odd, so that different numbers stay different when multiplied by it.
const SPREAD: u64 = 0x9e37_79b9_7f4a_7c15;
/// As many as always fit 64 bits.
const MOST_DIGITS: usize = 19;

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

/// The digests of `/var/log`, `day17` and `.txt.gz`.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Parts {
    pub folder: u64,
    /// Those of `day17` and `day18` differ by as much as those of `part3` and `part4`.
    pub stem: u64,
    pub ending: u64,
    /// The stem without the value of its last digits.
    pub series: u64,
}

impl Parts {
    pub fn of(path: &Name) -> Self {
        let path = path.as_bytes();
        let (folder, name) = match memchr::memrchr(b'/', path) {
            Some(slash) => (folder_digest(&path[..slash]), &path[slash + 1..]),
            None => (0, path),
        };
        let dot = name.iter().skip(1).position(|&byte| byte == b'.');
        let (stem, ending) = name.split_at(dot.map_or(name.len(), |at| at + 1));
        let last = stem.iter().rev().take(MOST_DIGITS);
        let width = last.take_while(|byte| byte.is_ascii_digit()).count();
        let (word, digits) = stem.split_at(stem.len() - width);
        let number = (digits.iter()).fold(0, |sum, digit| sum * 10 + u64::from(digit - b'0'));
        let series = digest(2 + width as u64, word);
        Self {
            folder,
            stem: series.wrapping_add(SPREAD.wrapping_mul(number)),
            ending: digest(1, ending),
            series,
        }
    }

    pub fn key(self) -> Key {
        Key((self.folder.wrapping_add(self.stem)).wrapping_add(self.ending))
    }
}

/// The [`Parts::folder`] of the files in the folder `path`.
pub(crate) fn folder_digest(path: &[u8]) -> u64 {
    digest(0, path)
}

fn digest(part: u64, bytes: &[u8]) -> u64 {
    FixedState::with_seed(1).hash_one((part, bytes))
}

/// A digest of the sequence `earlier` with `next` after it.
pub(crate) fn chain(earlier: u64, next: u64) -> u64 {
    let mixed = (earlier.rotate_left(23) ^ next)
        .wrapping_add(1)
        .wrapping_mul(SPREAD);
    mixed ^ (mixed >> 29)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn every_short_path_has_a_key_of_its_own() {
        let mut paths = vec![String::new()];
        for at in 0..19_531 {
            let longer = ['a', '/', '.', '0', '1'].map(|last| format!("{}{last}", paths[at]));
            paths.extend(longer);
        }
        paths.extend((18..23).map(|digits| "9".repeat(digits)));
        let keys: BTreeSet<Key> = (paths.iter().map(|path| Key::of(&path[..].into()))).collect();
        assert_eq!(keys.len(), paths.len());
    }
}
