//! What an administrator can change while the agent runs.

use std::sync::Arc;

use collector::privacy::Patterns;
use engine::profile::Profile;
use engine::watch::WatchMode;
use engine::{Battery, Exclusion, Name, Source};

#[derive(Clone, Debug)]
pub struct Settings {
    /// The most bytes that may have been fetched and not yet used. Free memory limits it further.
    pub memory_budget: Option<u64>,
    /// Whether to fetch for programs that are expected to start.
    pub anticipate: bool,
    /// Whether a launch may be left unaided now and then, to measure what helping it gains.
    pub hold_back: bool,
    pub without: Vec<Source>,
    pub on_battery: Battery,
    /// Anything but `Always` needs a probe that was attached for the service.
    pub watch: WatchMode,
    /// Paths that are never fetched.
    pub exclude: Patterns,
    /// What is known of devices before the agent has measured them itself.
    pub profiles: Vec<Profile>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            memory_budget: None,
            anticipate: true,
            hold_back: false,
            without: switched_off(),
            on_battery: Battery::default(),
            watch: WatchMode::Always,
            exclude: Patterns::default(),
            profiles: Vec::new(),
        }
    }
}

/// The sources that `cargo xtask bench ablation` has switched off.
fn switched_off() -> Vec<Source> {
    let names = std::env::var("FOREFETCH_WITHOUT").unwrap_or_default();
    let is_named = |source: &Source| names.split(',').any(|it| it == source.name());
    Source::ALL.into_iter().filter(is_named).collect()
}

impl Settings {
    pub fn exclusion(&self) -> Option<Exclusion> {
        let patterns = Some(self.exclude.clone()).filter(|it| !it.is_empty())?;
        Some(Arc::new(move |path: &Name| patterns.covers(path)))
    }

    /// The profiles in `folder`. One that cannot be read is named in the log and left out.
    pub fn load_profiles(folder: &std::path::Path) -> Vec<Profile> {
        let loaded = store::profile::load_folder(folder).into_iter();
        loaded
            .filter_map(|profile| profile.inspect_err(|error| log::warn!("{error}")).ok())
            .collect()
    }
}
