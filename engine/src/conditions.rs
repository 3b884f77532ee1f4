//! What an administrator has chosen, and how the machine stands.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::tuning::memory::BUDGET_DIVISOR;
use crate::{Name, Source};

/// What to fetch while the machine runs on its battery.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Battery {
    /// As much as on mains power.
    Full,
    /// Only for programs that have started, whose reads would come anyway.
    #[default]
    Launches,
    /// Nothing.
    Off,
}

impl std::str::FromStr for Battery {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "full" => Ok(Self::Full),
            "launches" => Ok(Self::Launches),
            "off" => Ok(Self::Off),
            _ => Err("use full, launches or off"),
        }
    }
}

/// Says whether a path must never be fetched.
pub type Exclusion = Arc<dyn Fn(&Name) -> bool + Send + Sync>;

#[derive(Clone, Default)]
pub struct Conditions {
    /// The most bytes that may have been fetched and not yet used.
    pub memory_budget: Option<u64>,
    /// Whether to fetch for programs that are expected to start.
    pub anticipate: bool,
    /// Whether a launch may be left unaided now and then, to measure what helping it gains.
    pub holds_back: bool,
    /// The sources that a benchmark has switched off.
    pub without: Vec<Source>,
    pub exclude: Option<Exclusion>,
    /// The policy that applies, if the machine is on its battery.
    pub battery: Option<Battery>,
    /// The memory that the page cache can grow into.
    pub spare_bytes: u64,
    /// Tasks stall on memory. Waiting for a page that was evicted counts as that, so a cold launch
    /// on a slow disk causes it, and is no reason to stop helping the next.
    pub is_under_pressure: bool,
}

impl Conditions {
    pub(crate) fn budget_bytes(&self) -> u64 {
        match self.battery {
            Some(Battery::Off) => 0,
            _ => (self.spare_bytes / BUDGET_DIVISOR).min(self.memory_budget.unwrap_or(u64::MAX)),
        }
    }

    pub(crate) fn allow(&self, source: Source) -> bool {
        let may_anticipate =
            self.anticipate && !self.is_under_pressure && self.battery != Some(Battery::Launches);
        self.budget_bytes() > 0
            && (may_anticipate || !source.is_early())
            && !self.without.contains(&source)
    }

    /// Why nothing is fetched, if that is so.
    pub(crate) fn pause(&self) -> Option<&'static str> {
        match self.budget_bytes() {
            1.. => None,
            0 if self.battery == Some(Battery::Off) => Some("on battery"),
            0 if self.memory_budget == Some(0) => Some("the memory budget is 0"),
            0 => Some("memory is short"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn memory_pressure_stops_anticipation_and_not_launches() {
        let allowed = |is_under_pressure| {
            let conditions = Conditions {
                anticipate: true,
                spare_bytes: 1 << 30,
                is_under_pressure,
                ..Conditions::default()
            };
            [Source::Launches, Source::Followers].map(|it| conditions.allow(it))
        };
        assert_eq!(
            [allowed(false), allowed(true)],
            [[true, true], [true, false]]
        );
    }
}
