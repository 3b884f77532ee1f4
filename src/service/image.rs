//! Prepares the state for the machines that start from a snapshot of this one.

use std::collections::HashSet;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use engine::Name;

use super::config::Config;
use super::state::State;
use super::training;
use crate::layout::{Purpose, place};

/// Takes in the packs, and places all that is learned. Returns how many paths of how many it has placed.
pub fn prepare(state: &State, config: Option<&Path>) -> Result<(usize, usize)> {
    let config = Config::load(config)?;
    ensure!(
        config.agent.exclusion().is_none(),
        "a layout is not used while any path is excluded; take `exclude` out of the settings"
    );
    let _lock = (state.lock()).context("stop the service first, and run this as root")?;
    let (table, mut bookmark) = state.load();
    let table = training::with_packs(table, &config, &mut bookmark);
    ensure!(
        !table.is_empty(),
        "nothing has been learned; run the programs under the service, or add a pack"
    );
    let paths: HashSet<&Name> = table.files.iter().map(|it| &it.path).collect();
    let layout = place(paths.iter().copied(), Purpose::Image);
    ensure!(
        !layout.is_empty(),
        "no learned path lies on ext4, or in a SquashFS file, whose device can be read here"
    );
    // The first boot is then replayed, and not traced.
    bookmark.boots = 0;
    state.save(&table, &bookmark)?;
    state.save_layout(&layout)?;
    Ok((layout.len(), paths.len()))
}
