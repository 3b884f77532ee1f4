//! Which block a full cache gives up. One file per policy.

pub(super) mod belady;
pub(super) mod lru;

use std::fmt;
use std::str::FromStr;

use serde::Serialize;

use super::units::BlockKey;

/// A place in the cache. Slots are numbered from 0, and a new one is always the next number.
pub(super) type Slot = u32;

pub(super) trait Replacement: Send {
    /// `key` has been put in `slot`, which was empty.
    fn admit(&mut self, slot: Slot, key: BlockKey);
    /// Called once for each access of the trace, with the block's slot if it has one.
    fn access(&mut self, slot: Option<Slot>, key: BlockKey);
    /// The block in `slot` has been predicted.
    fn refresh(&mut self, slot: Slot);
    /// Chooses a slot to empty, and forgets it.
    fn evict(&mut self) -> Option<Slot>;
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Policy {
    #[default]
    Lru,
    Belady,
}

impl FromStr for Policy {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        match name.to_ascii_lowercase().as_str() {
            "lru" => Ok(Self::Lru),
            "belady" => Ok(Self::Belady),
            _ => Err("use lru or belady"),
        }
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Lru => "lru",
            Self::Belady => "belady",
        })
    }
}
