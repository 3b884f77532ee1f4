//! The prefetchers that are compared, and what is measured of each.

use std::fmt;

use clap::ValueEnum;
use serde::Serialize;

use crate::disk::Speed;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Contender {
    None,
    Warm,
    Vmtouch,
    Preload,
    LastSuccessor,
    Graph,
    Auto,
    Service,
}

impl Contender {
    pub fn is_baseline(self) -> bool {
        matches!(self, Self::None | Self::Warm)
    }

    pub fn is_agent(self) -> bool {
        matches!(self, Self::LastSuccessor | Self::Graph | Self::Auto)
    }
}

impl fmt::Display for Contender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}

/// One timed launch.
#[derive(Clone, Debug, Serialize)]
pub struct Launch {
    pub disk: Speed,
    pub workload: &'static str,
    pub contender: Contender,
    pub wall_s: f64,
    pub read_wait_s: f64,
    /// All that the disk served, to the program and to the prefetcher.
    pub disk_requests: u64,
    pub disk_bytes: u64,
    pub fetched_bytes: u64,
    /// As the agent counts them. The peers do not.
    pub wasted_bytes: Option<u64>,
    pub estimated_saving_s: Option<f64>,
}
