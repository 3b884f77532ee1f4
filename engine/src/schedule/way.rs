//! Which way of fetching warms a mount that has a server, found by trial.
//!
//! A file system's name does not tell. One client drops a file's pages at each open and has a cache
//! of its own, another has none, and a third ignores advice. So a few of the wanted files are read
//! twice, and the second time shows what the first has left behind.

use std::collections::VecDeque;
use std::time::Duration;

use crate::Pages;
use crate::tuning::schedule::{FILES_PER_TRIAL, NAMES_PER_SAMPLE, SMOOTHING, TRIALS};

/// Each does all that those before it do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Way {
    /// The client remembers nothing.
    Nothing,
    /// It remembers names and attributes, but no data.
    LookUp,
    /// `POSIX_FADV_WILLNEED` fills the page cache, or the client's own.
    #[default]
    Advice,
    /// Only real reads are known to do so.
    Read,
}

/// What is done about a want that is due.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Treatment {
    Fetch,
    Trial,
    /// In place of reading.
    LookUp,
    /// A look-up that is all that was wanted, and may well fail.
    Name,
    Skip,
}

/// How long opening a file took, and reading some pages of it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Pass {
    pub open: Duration,
    pub read: Duration,
}

/// What came of reading missing pages, closing the file, and doing it all again.
#[derive(Clone, Copy, Debug)]
pub struct Trial {
    pub pages: Pages,
    pub first: Pass,
    pub second_lookup: Duration,
    /// There is none if the pages were still in the page cache.
    pub second: Option<Pass>,
    /// One page cannot show this, since waiting for it reads it.
    pub takes_advice: Option<bool>,
}

impl Trial {
    /// Whether the second reader has gained. Some clients download a file as it is opened.
    fn has_cached_data(&self) -> bool {
        let (first, whole) = (self.first, |it: Pass| it.open + it.read);
        (self.second).is_none_or(|it| it.read < first.read / 2 || whole(it) < whole(first) / 4)
    }

    fn way(&self) -> Way {
        match () {
            () if self.has_cached_data() => Way::Advice,
            () if self.second_lookup < self.first.read / 2 => Way::LookUp,
            () => Way::Nothing,
        }
    }
}

/// The latest trials on one mount.
#[derive(Debug, Default)]
pub struct Ways {
    /// The latest first.
    trials: VecDeque<Trial>,
    takes_advice: bool,
    /// The files that have not been read since the latest.
    passed_over: u32,
    /// Whether a look-up that has failed is quicker the second time.
    remembers_absence: Option<bool>,
    /// Of the latest names that were only looked up. Neither a table nor a pack says which exist.
    absent_share: f64,
    unasked_names: u32,
}

impl Ways {
    pub fn record(&mut self, trial: Trial) {
        self.trials.push_front(trial);
        self.trials.truncate(2 * TRIALS - 1);
        self.takes_advice = trial.takes_advice.unwrap_or(self.takes_advice);
        self.passed_over = 0;
    }

    /// Whether the page cache keeps a file's pages when it is opened, once a trial has shown that.
    pub fn keeps_pages(&self) -> Option<bool> {
        (!self.trials.is_empty()).then(|| self.trials.iter().any(|it| it.second.is_none()))
    }

    /// Times are noisy, so without pages that stayed this is the median of several trials.
    pub fn way(&self) -> Option<Way> {
        let way = match self.keeps_pages()? {
            true => Way::Advice,
            false if self.trials.len() < TRIALS => return None,
            false => self.median(Trial::way)?,
        };
        Some(match way {
            Way::Advice if !self.takes_advice => Way::Read,
            way => way,
        })
    }

    /// The wait for a read. The quickest would be one that the client's cache has served.
    pub fn latency(&self) -> Option<Duration> {
        self.median(|it| it.first.read)
    }

    /// Whether the next file that is to be read should be a trial. A client whose cache was full
    /// looks like one that has none, so the trials go on now and then while nothing is read.
    pub fn is_trial_due(&self) -> bool {
        let is_contradicted = |way: Way| {
            let latest = self.trials.front().is_some_and(Trial::has_cached_data);
            latest != (way >= Way::Advice) && self.keeps_pages() == Some(false)
        };
        self.way().is_none_or(is_contradicted) || self.passed_over >= FILES_PER_TRIAL
    }

    /// What a program waits for a file that has only been looked up.
    pub(super) fn wait_per_file(&self) -> Option<Duration> {
        self.median(|it| it.second.map_or(Duration::ZERO, |it| it.open + it.read))
    }

    pub(super) fn knows_of_absence(&self) -> bool {
        self.remembers_absence.is_some()
    }

    /// Takes in a look-up that was all that was wanted of a name, and that `is_absent` or not.
    pub(super) fn record_lookup(
        &mut self,
        is_absent: bool,
        first: Duration,
        second: Option<Duration>,
    ) {
        self.absent_share += (f64::from(is_absent) - self.absent_share) * SMOOTHING;
        let Some((second, latency)) = second.zip(self.latency()) else {
            return;
        };
        // A quick first answer came from the folder's list, and shows nothing.
        if first > latency / 2 {
            self.remembers_absence = Some(second < latency / 2);
        }
    }

    /// Whether to leave out the next such name, since most fail and the client forgets that.
    pub(super) fn skips_name(&mut self) -> bool {
        self.unasked_names += 1;
        let is_vain = self.remembers_absence == Some(false) && self.absent_share > 0.5;
        is_vain && !self.unasked_names.is_multiple_of(NAMES_PER_SAMPLE)
    }

    pub(super) fn pass_over(&mut self) {
        self.passed_over += 1;
    }

    fn median<T: Ord + Copy>(&self, of: impl Fn(&Trial) -> T) -> Option<T> {
        let mut all: Vec<T> = self.trials.iter().map(of).collect();
        all.sort_unstable();
        all.get(all.len().checked_sub(1)? / 2).copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// With the microseconds of the second look-up and of the second read. The first took 2000.
    fn trial(lookup: u64, read: Option<u64>) -> Trial {
        let pass = |read| Pass {
            open: Duration::from_micros(2000),
            read: Duration::from_micros(read),
        };
        Trial {
            pages: Pages::new(0, 4),
            first: pass(2000),
            second_lookup: Duration::from_micros(lookup),
            second: read.map(pass),
            takes_advice: Some(true),
        }
    }

    fn after(trials: &[Trial]) -> Ways {
        let mut ways = Ways::default();
        trials.iter().for_each(|&it| ways.record(it));
        ways
    }

    #[test]
    fn what_a_second_reader_gains_decides_the_way() {
        let way = |trial| after(&[trial; TRIALS]).way();
        assert_eq!(way(trial(5, Some(100))), Some(Way::Advice));
        assert_eq!(way(trial(5, Some(1800))), Some(Way::LookUp));
        assert_eq!(way(trial(1900, Some(1800))), Some(Way::Nothing));
        let deaf = Trial {
            takes_advice: Some(false),
            ..trial(5, None)
        };
        assert_eq!(way(deaf), Some(Way::Read));
    }

    #[test]
    fn pages_that_stay_are_proof_and_one_quick_read_is_not() {
        let (quick, slow) = (trial(5, Some(100)), trial(5, Some(2000)));
        assert_eq!(after(&[trial(5, None)]).way(), Some(Way::Advice));
        assert_eq!(after(&[quick]).way(), None);
        let doubted = after(&[slow, slow, quick]);
        assert!(doubted.way() == Some(Way::LookUp) && doubted.is_trial_due());
        assert!(!after(&[slow, quick, slow]).is_trial_due());
    }

    #[test]
    fn names_that_mostly_fail_are_asked_for_only_where_that_is_remembered() {
        let asked = |second_micros, absent_in_five| {
            let mut ways = after(&[trial(5, None)]);
            let is_asked = |&name: &u32| {
                let is_absent = name % 5 < absent_in_five;
                let second = is_absent.then(|| Duration::from_micros(second_micros));
                (!ways.skips_name())
                    .then(|| ways.record_lookup(is_absent, Duration::from_micros(2000), second))
                    .is_some()
            };
            (0..1000).filter(is_asked).count()
        };
        assert_eq!([asked(5, 4), asked(2000, 1)], [1000, 1000]);
        assert!((100..200).contains(&asked(2000, 4)));
    }

    #[test]
    fn a_client_whose_cache_was_full_is_read_from_once_it_misses() {
        let mut ways = after(&[trial(5, Some(2000)); 5]);
        let mut files = 0;
        while ways.way() != Some(Way::Advice) {
            match ways.is_trial_due() {
                true => ways.record(trial(5, Some(100))),
                false => ways.pass_over(),
            }
            files += 1;
        }
        assert_eq!(files, FILES_PER_TRIAL + TRIALS as u32);
    }
}
