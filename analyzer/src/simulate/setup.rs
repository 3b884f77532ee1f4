//! What to simulate.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use engine::Name;
use engine::profile::Profile;
use engine::table::{Stream, Table};

use super::error::{Error, MOST_CASES};
use super::policy::Policy;
use super::queue::Discipline;
use super::stream::Rules;
use crate::predictors::Spec;

/// Where predictions come from.
#[derive(Clone, Debug)]
pub enum Source {
    None,
    /// A predictor that starts each host knowing nothing, and learns from the past alone.
    Online(Spec),
    /// A trained table, run by the agent's engine.
    Table(Arc<Table>),
}

impl Source {
    pub fn predicts(&self) -> bool {
        match self {
            Self::None => false,
            Self::Online(spec) => spec.name() != "none",
            Self::Table(_) => true,
        }
    }
}

impl PartialEq for Source {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Online(a), Self::Online(b)) => a == b,
            (Self::Table(a), Self::Table(b)) => Arc::ptr_eq(a, b),
            _ => !self.predicts() && !other.predicts(),
        }
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::None => f.write_str("none"),
            Self::Online(spec) => write!(f, "{spec}"),
            Self::Table(table) => write!(f, "table:{}", Name::from(&*table.predictor)),
        }
    }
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
    /// The longest time until `auto` learns something new, in place of the service's default.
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
