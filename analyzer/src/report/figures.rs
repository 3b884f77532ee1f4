//! The figures of a report. The field names are the keys of `forefetch report --json`.

use engine::Name;
use serde::Serialize;

use super::relations::Relation;
use crate::simulate::LeadTime;
use crate::stats::Stats;

#[derive(Clone, Debug, Serialize)]
pub struct Report {
    pub title: Name,
    pub device: Name,
    pub device_source: DeviceSource,
    /// Of the whole trace.
    pub stats: Stats,
    /// From an empty cache with room for everything, with a table at hand.
    pub cold_start: Scenario,
    /// Whether that table was trained on this very trace, which makes it look better.
    pub trained_on_itself: bool,
    /// In too small a cache, with `auto` learning as it goes.
    pub short_of_memory: Scenario,
    /// In the cache of `short_of_memory`, the least read wait first.
    pub predictors: Vec<Predictor>,
    pub curves: Vec<Curve>,
    /// The `graph` predictor, in the cache of `short_of_memory`.
    pub map: Vec<Setting>,
    pub relations: Vec<Relation>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum DeviceSource {
    Given,
    /// The trace's latencies suggest it.
    Trace,
    Default,
}

/// One simulated run, without and with prefetching.
#[derive(Clone, Debug, Serialize)]
pub struct Scenario {
    /// The share of the trace's events that was simulated.
    pub sampled_share: f64,
    pub cache_bytes: u64,
    #[serde(flatten)]
    pub wait: Wait,
    /// Without prefetching.
    pub run_time_s: f64,
    pub prefetched_bytes: u64,
    pub wasted_bytes: u64,
    /// The longest wait first.
    pub programs: Vec<Program>,
    pub lead_times: Vec<LeadTime>,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Wait {
    pub read_wait_s: f64,
    pub prefetched_read_wait_s: f64,
}

#[derive(Clone, Debug, Serialize)]
pub struct Program {
    pub name: String,
    #[serde(flatten)]
    pub wait: Wait,
}

#[derive(Clone, Debug, Serialize)]
pub struct Predictor {
    pub predictor: String,
    #[serde(flatten)]
    pub wait: Wait,
    pub wasted_bytes: u64,
    /// Of the next reference within a process, at alpha 0.5.
    pub success_per_reference: f64,
    pub effective_success_rate: f64,
}

/// Read wait against cache size.
#[derive(Clone, Debug, Serialize)]
pub struct Curve {
    pub predictor: String,
    pub cache_bytes: Vec<u64>,
    pub read_wait_s: Vec<f64>,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Setting {
    pub lookahead: u32,
    pub min_chance: f64,
    #[serde(flatten)]
    pub wait: Wait,
}

impl Wait {
    /// Negative where prefetching does harm.
    pub fn saved_s(self) -> f64 {
        self.read_wait_s - self.prefetched_read_wait_s
    }

    pub fn saved_share(self) -> f64 {
        if self.read_wait_s > 0.0 {
            self.saved_s() / self.read_wait_s
        } else {
            0.0
        }
    }
}
