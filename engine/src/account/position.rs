//! What one prediction has spent and gained so far, and so how much more it may.

use super::book::{Key, Owner, Standing, Yield};
use crate::schedule::{Cost, DeviceId};
use crate::tuning::account::{
    CHECK_S, READAHEAD_STAKE, SHRUNK_EARLY_STAKE, SHRUNK_STAKE, TOLERANCE_S, WAIT_AT_STAKE,
};
use crate::tuning::plan::MAX_UNPRUNED_FILES;
use crate::tuning::schedule::READAHEAD_PAGES;
use crate::{Name, PAGE_BYTES, Source, Window};

const UNIT_BYTES: u64 = READAHEAD_PAGES as u64 * PAGE_BYTES;

pub fn unit_s(cost: &Cost) -> f64 {
    cost.device_s(1.0, UNIT_BYTES)
}

/// Its part on one device, in seconds.
#[derive(Debug)]
pub struct Stake {
    pub device: DeviceId,
    pub key: Key,
    pub standing: Standing,
    /// The device's time for what the program has not used, and for what it has.
    pub unused_s: f64,
    pub used_s: f64,
    pub processor_s: f64,
    /// The most that the device has been taken to need for a unit of the window. The estimate
    /// falls as it gets better, and what was spent before must not fill the window then.
    pub unit_s: f64,
    pub gain_s: f64,
}

impl Stake {
    pub fn confirm(&mut self, device_s: f64) {
        self.unused_s = (self.unused_s - device_s).max(0.0);
        self.used_s += device_s;
    }

    pub fn outcome(&self) -> Yield {
        Yield::new(self.unused_s + self.processor_s, self.gain_s)
    }
}

/// How much of its program has been watched. Only with all is it known what went unused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seen {
    Nothing,
    All,
    Beginning,
}

#[derive(Debug)]
pub struct Position {
    pub source: Source,
    pub owner: Owner,
    pub triggered_ns: i64,
    pub stakes: Vec<Stake>,
    /// What its program has waited, and would wait for all that has been found missing.
    pub waited_s: f64,
    pub missing_s: f64,
    /// How often it has waited for a file that had been named, and might have been fetched in time.
    pub foreseen: u32,
    /// What fruitless checks of its program had cost when it began, and how many it has made itself.
    pub check_debt_s: f64,
    pub checks: u32,
    pub seen: Seen,
    /// A check has shown it not to be cached.
    pub is_cold: bool,
    pub fetched_bytes: u64,
    pub used_bytes: u64,
    /// When the latest pages that were used had been due. The earliest of them is the program's
    /// position, so that one page which is used out of turn moves nothing.
    pub reached_ns: [i64; 3],
    /// What that was when its pages were last looked through, and how many files were left.
    pub pruned: (i64, usize),
    /// The files under which the ledger has entries for it.
    pub files: Vec<Name>,
}

impl Position {
    pub fn new(source: Source, owner: Owner, triggered_ns: i64, check_debt_s: f64) -> Self {
        Self {
            source,
            owner,
            triggered_ns,
            stakes: Vec::new(),
            waited_s: 0.0,
            missing_s: 0.0,
            foreseen: 0,
            check_debt_s,
            checks: 0,
            seen: Seen::Nothing,
            is_cold: false,
            fetched_bytes: 0,
            used_bytes: 0,
            reached_ns: [0; 3],
            pruned: (0, 0),
            files: Vec::new(),
        }
    }

    pub fn stake(&mut self, device: DeviceId) -> Option<&mut Stake> {
        self.stakes.iter_mut().find(|it| it.device == device)
    }

    /// How many more requests it may give the device of `stake`.
    pub fn room(&self, stake: &Stake, cost: &Cost) -> usize {
        // Checks may cost as much as the waiting that they are meant to end.
        let checks_s = self.check_debt_s.max(f64::from(self.checks) * CHECK_S);
        if self.source.is_sampled() && checks_s > TOLERANCE_S + self.waited_s + self.missing_s {
            return 0;
        }
        let unit_s = stake.unit_s.max(unit_s(cost));
        // Where a request costs much, its bytes cost next to no time, but they take memory too.
        let [fetched, used] =
            [self.fetched_bytes, self.used_bytes].map(|it| it as f64 / UNIT_BYTES as f64);
        if self.source.is_readahead() && fetched > READAHEAD_STAKE.after(used) {
            return 0;
        }
        let window = match stake.standing {
            Standing::Pays if self.source.is_readahead() => READAHEAD_STAKE,
            Standing::Pays => return usize::MAX,
            Standing::Shrunk if self.source.is_early() => SHRUNK_EARLY_STAKE,
            Standing::Shrunk => SHRUNK_STAKE,
            Standing::Stopped(loss_s) => Window {
                first: -loss_s / unit_s,
                ..SHRUNK_STAKE
            },
        };
        // That the device has worked to a purpose counts for less than a gain, which a disk arm may not give.
        let confirmed_s =
            stake.used_s / 2.0 + stake.gain_s.max(0.0) + f64::from(self.foreseen) * cost.latency_s;
        let earned = window.after(confirmed_s / unit_s);
        (earned + (WAIT_AT_STAKE * self.waited_s - stake.unused_s) / unit_s).ceil() as usize
    }

    /// Whether it has so many entries in the ledger, as a long scan does, that they should be pruned.
    pub fn has_many_files(&self) -> bool {
        self.files.len() > self.pruned.1 + MAX_UNPRUNED_FILES
    }
}
