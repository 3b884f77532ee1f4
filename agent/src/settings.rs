//! What an administrator can change while the agent runs.

use engine::profile::Profile;
use globset::GlobSet;
use serde::{Deserialize, Serialize};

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

#[derive(Clone, Debug)]
pub struct Settings {
    /// The most bytes that may have been fetched and not yet used. Free memory limits it further.
    pub memory_budget: Option<u64>,
    /// Whether to fetch for programs that are expected to start.
    pub anticipate: bool,
    pub on_battery: Battery,
    /// Paths that are never fetched.
    pub exclude: GlobSet,
    /// What is known of devices before the agent has measured them itself.
    pub profiles: Vec<Profile>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            memory_budget: None,
            anticipate: true,
            on_battery: Battery::default(),
            exclude: GlobSet::empty(),
            profiles: Vec::new(),
        }
    }
}

impl Settings {
    /// The profiles in `folder`. One that cannot be read is named in the log and left out.
    pub fn load_profiles(folder: &std::path::Path) -> Vec<Profile> {
        let loaded = store::profile::load_folder(folder).into_iter();
        loaded
            .filter_map(|profile| profile.inspect_err(|error| log::warn!("{error}")).ok())
            .collect()
    }
}
