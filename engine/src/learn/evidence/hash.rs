//! Hashes that are the same on every machine and in every release, since they are stored.

use crate::Name;

const NAME_SALT: u64 = u64::from_le_bytes(*b"ff-names");

pub fn hash(seed: u64, bytes: &[u8]) -> u64 {
    twox_hash::XxHash64::oneshot(seed, bytes)
}

pub fn name_hash(name: &Name) -> u64 {
    hash(NAME_SALT, name.as_bytes())
}
