//! Griffioen and Appleton's timed simulator: a trace, replayed against a cache and a device.
//!
//! `stream` turns events into calls, an `advisor` turns calls into orders to prefetch, and a
//! `machine` plays both against a `cache` and a `device`. [`run`] does so for many cases at once.

mod advisor;
mod cache;
pub(crate) mod device;
mod equivalent;
mod index;
mod machine;
mod names;
pub(crate) mod outcome;
mod pass;
mod policy;
mod queue;
pub(crate) mod readahead;
pub(crate) mod stream;
#[cfg(test)]
mod tests;
pub(crate) mod units;

use std::time::Duration;

use engine::Name;
use engine::profile::Profile;
use engine::table::Stream;
use store::trace::Trace;

pub use self::advisor::Source;
pub use self::outcome::{LeadTime, Outcome, Program};
use self::pass::Feed;
pub use self::policy::Policy;
pub use self::queue::Discipline;
pub use self::stream::Rules;

/// All cases are in memory at once.
const MOST_CASES: usize = 4096;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Trace(#[from] store::trace::Error),
    #[error("the device is impossible: {0}")]
    Device(String),
    #[error("a block cannot have {0} bytes; give from 512 bytes to 1 GiB")]
    Block(u64),
    #[error("a cache of {0} bytes holds no block of {1} bytes; give a larger cache")]
    Cache(u64, u64),
    #[error("the sweep has {0} cases, and {MOST_CASES} is the most; narrow it")]
    TooMany(usize),
    #[error("one read of {0} covers more than {1} blocks; simulate with larger blocks")]
    HugeRead(Name, u64),
    #[error("Belady's policy looks at most {0} accesses ahead; use larger blocks, or less trace")]
    LongFuture(u64),
}

/// What the cases of a run have in common.
#[derive(Clone, Debug)]
pub struct Setup {
    /// The device, with the readahead size to use.
    pub profile: Profile,
    pub rules: Rules,
    pub discipline: Discipline,
    /// Whether demand reads overtake queued prefetches.
    pub demand_first: bool,
    /// Whether path walks read from the device, in traces that record them.
    pub metadata: bool,
    /// Whether faults in code read around, like all others, instead of forward.
    pub read_around: bool,
    pub stream: Stream,
    /// The most to prefetch of each predicted file.
    pub prefetch_bytes: Option<u64>,
    /// Whether predicted blocks that are cached become the youngest.
    pub refresh: bool,
    /// Whether a table may fetch for programs that have not started.
    pub anticipate: bool,
    /// Whether the predictor's memory is taken out of the cache.
    pub charge_model: bool,
    /// The interval at which `auto` is retrained, in place of one that grows with the trace.
    pub train_every: Option<Duration>,
    /// Whether to search for the LRU size that does as well, which takes further passes.
    pub find_equivalent: bool,
}

/// One combination to simulate.
#[derive(Clone, Debug, PartialEq)]
pub struct Case {
    pub source: Source,
    pub cache_bytes: u64,
    pub policy: Policy,
}

impl Setup {
    pub fn new(profile: Profile) -> Self {
        Self {
            profile,
            rules: Rules::default(),
            discipline: Discipline::default(),
            demand_first: false,
            metadata: true,
            read_around: false,
            stream: Stream::Global,
            prefetch_bytes: None,
            refresh: true,
            anticipate: true,
            charge_model: false,
            train_every: None,
            find_equivalent: false,
        }
    }

    /// Refuses what cannot be simulated, without looking at a trace.
    pub fn check(&self, cases: &[Case]) -> Result<(), Error> {
        self.profile.check().map_err(Error::Device)?;
        let block_bytes = self.rules.block_bytes;
        if !(512..=1 << 30).contains(&block_bytes) {
            return Err(Error::Block(block_bytes));
        }
        if cases.len() > MOST_CASES {
            return Err(Error::TooMany(cases.len()));
        }
        match cases.iter().find(|case| case.cache_bytes < block_bytes) {
            Some(case) => Err(Error::Cache(case.cache_bytes, block_bytes)),
            None => Ok(()),
        }
    }
}

/// Simulates `cases`, each from an empty cache, and returns their outcomes in the same order.
///
/// `progress` is told how many more rows are done. A trace may be read more than once.
pub fn run(
    trace: &Trace,
    setup: &Setup,
    cases: &[Case],
    progress: impl Fn(u64),
) -> Result<Vec<Outcome>, Error> {
    let hosts: Vec<_> = trace.hosts().collect();
    let mut feeds: Vec<Feed<'_>> = (hosts.iter())
        .map(|host| Feed::new(move || Box::new(host.events().map(|event| Ok(event?)))))
        .collect();
    run_feeds(&mut feeds, setup, cases, &progress)
}

fn run_feeds(
    feeds: &mut [Feed<'_>],
    setup: &Setup,
    cases: &[Case],
    progress: &dyn Fn(u64),
) -> Result<Vec<Outcome>, Error> {
    setup.check(cases)?;
    let mut all = cases.to_vec();
    let baseline_positions: Vec<usize> = (cases.iter())
        .map(|case| {
            let plain = equivalent::plain(case.cache_bytes);
            all.iter()
                .position(|other| *other == plain)
                .unwrap_or_else(|| {
                    all.push(plain);
                    all.len() - 1
                })
        })
        .collect();
    let mut outcomes = pass::run(feeds, setup, &all, progress)?;
    let baselines: Vec<Outcome> = (baseline_positions.iter())
        .map(|&position| outcomes[position].clone())
        .collect();
    outcomes.truncate(cases.len());
    for (outcome, baseline) in outcomes.iter_mut().zip(&baselines) {
        outcome.lru_read_wait_s = Some(baseline.read_wait_s);
    }
    if setup.find_equivalent {
        let simulate = |cases: &[Case]| pass::run(feeds, setup, cases, progress);
        equivalent::compare(&mut outcomes, baselines, setup.rules.block_bytes, simulate)?;
    }
    Ok(outcomes)
}
