//! The maps that tell a resting probe what not to wake the collector for.

use aya::maps::{Array, HashMap, MapData, MapError};
use engine::watch::Silence;
use probe_ebpf::silence::{self, ALWAYS, Inodes, PROCESS};

use super::clock::since_boot_ns;

pub(super) struct Silences {
    pub(super) silent: HashMap<MapData, u64, u64>,
    pub(super) evicted_ns: Array<MapData, u64>,
    pub(super) learned: Array<MapData, Inodes>,
}

impl Silences {
    pub(super) fn set_execs(&mut self, key: u32, silence: Silence) -> Result<(), MapError> {
        let checked_ns = match silence {
            Silence::No => None,
            Silence::UntilEviction => Some(since_boot_ns()),
            Silence::Always => Some(ALWAYS),
        };
        self.set(key.into(), checked_ns)
    }

    pub(super) fn set_misses(&mut self, pid: u32, is_silent: bool) -> Result<(), MapError> {
        self.set(PROCESS | u64::from(pid), is_silent.then_some(ALWAYS))
    }

    /// Nothing is known of the new files, so this counts as an eviction.
    pub(super) fn set_learned(&mut self, inodes: &[u32]) -> Result<(), MapError> {
        let mut filter: Inodes = [0; _];
        for (word, bits) in inodes.iter().map(|&inode| silence::bits_of(inode)) {
            filter[word] |= bits;
        }
        self.learned.set(0, filter, 0)?;
        self.evicted_ns.set(0, since_boot_ns(), 0)
    }

    fn set(&mut self, key: u64, value: Option<u64>) -> Result<(), MapError> {
        match value {
            Some(value) => self.silent.insert(key, value, 0)?,
            None => drop(self.silent.remove(&key)),
        }
        Ok(())
    }
}
