//! Removing a path, and all below it, from traces and tables.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use engine::Name;
use engine::filter::below;
use engine::table::{FileId, Step, Table};
use serde::{Deserialize, Serialize};
use store::trace::{self, Forgotten};

use super::prune::{retain_episodes, retain_numbered};
use super::state::State;

/// What was removed. The field names are the keys of `forefetch forget --json`.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Removed {
    pub events: u64,
    pub table_files: usize,
}

/// The names of what is to be forgotten.
#[derive(Clone, Debug)]
pub struct Subject(pub Vec<Name>);

impl Subject {
    /// Opens are recorded with links resolved and look-ups as they were asked, so both count.
    pub fn of(path: &Path) -> Result<Self> {
        let resolved = crate::scope::resolve(path)?;
        let asked: PathBuf = std::path::absolute(path)?.components().collect();
        let mut names = vec![resolved.as_path().into(), asked.as_path().into()];
        names.dedup();
        Ok(Self(names))
    }

    pub fn covers(&self, path: &Name) -> bool {
        (self.0.iter()).any(|root| below(path.as_bytes(), root.as_bytes()).is_some())
    }

    /// Returns how many files have left `table`.
    pub fn remove_from(&self, table: &mut Table) -> usize {
        let before = table.files.len();
        let files = retain_numbered(&mut table.files, |file| !self.covers(&file.path));
        let renumber = |id: &mut FileId| files[id.index()].map(|new| id.0 = new).is_some();
        let mend = |steps: &mut Vec<Step>| steps.retain_mut(|step| renumber(&mut step.file));
        mend(&mut table.startup);
        table.rules.retain_mut(|rule| {
            mend(&mut rule.steps);
            !rule.steps.is_empty() && rule.context.iter_mut().all(renumber)
        });
        retain_episodes(table, |episode| {
            files[episode.triggers[0].index()].is_some()
        });
        for episode in &mut table.episodes {
            episode.triggers.retain_mut(renumber);
            for variant in &mut episode.variants {
                mend(&mut variant.steps);
            }
        }
        before - table.files.len()
    }

    pub fn remove_from_table_file(&self, path: &Path) -> Result<usize> {
        let mut table = store::table::load(path)?;
        let files = self.remove_from(&mut table);
        if files > 0 {
            // Replacing a link would leave the names in the file that it leads to.
            store::table::save(&table, &path.canonicalize()?)?;
        }
        Ok(files)
    }

    pub fn remove_from_trace(&self, trace: &Path) -> Result<Forgotten> {
        Ok(trace::forget(trace, &|event| self.covers(&event.path))?)
    }

    /// Cleans the state of a service that is not running.
    pub fn remove_from_state(&self, state: &State) -> Result<Removed> {
        let _lock = state.lock()?;
        let (mut table, bookmark) = state.load();
        let mut removed = Removed {
            events: 0,
            table_files: self.remove_from(&mut table),
        };
        if removed.table_files > 0 {
            state.save(&table, &bookmark)?;
        }
        let forgotten = match state.trace().exists() {
            true => self.remove_from_trace(&state.trace())?,
            false => Forgotten::default(),
        };
        removed.events = discard_damaged(state, forgotten)?;
        Ok(removed)
    }
}

/// Deletes the service's damaged files, which may hold any name. Returns the events forgotten.
pub fn discard_damaged(state: &State, forgotten: Forgotten) -> Result<u64> {
    state.trim_damaged(0, Duration::ZERO);
    for damaged in forgotten.unreadable {
        let path = damaged.path;
        std::fs::remove_file(&path).with_context(|| format!("cannot delete {}", path.display()))?;
        log::warn!("deleted {}: {}", path.display(), damaged.problem);
    }
    Ok(forgotten.events)
}

#[cfg(test)]
mod tests {
    use engine::table::{Action, Builder, Episode, Follower, Micros, Rule, Start, Variant};

    use super::*;

    /// A table in which each program reads, and is followed by, each of the others.
    fn table(paths: &[&str]) -> Table {
        let mut builder = Builder::default();
        let ids: Vec<FileId> = paths
            .iter()
            .map(|&path| builder.file(&path.into(), None))
            .collect();
        let step = |&file: &FileId| Step {
            file,
            action: Action::ReadAll,
            probability: 1.0,
            due: Micros(0),
        };
        let steps: Vec<Step> = ids.iter().map(step).collect();
        let follower = |id: &FileId| Follower {
            episode: id.0,
            variant: 0,
            probability: 1.0,
            after: Micros(1),
        };
        let variant = Variant {
            weight: 1.0,
            seen_ns: 0,
            steps: steps.clone(),
            followers: ids.iter().map(follower).collect(),
        };
        let mut table = builder.table;
        for &id in &ids {
            table.rules.push(Rule {
                context: vec![id],
                steps: steps.clone(),
            });
            table.episodes.push(Episode {
                start: Start::Launch,
                triggers: vec![id],
                variants: vec![variant.clone()],
            });
        }
        table.startup = steps;
        table
    }

    #[test]
    fn a_table_that_forgot_a_folder_is_one_that_never_knew_it() {
        let mut known = table(&["/a", "/b/c", "/bc", "/b", "/d"]);
        assert_eq!(Subject(vec!["/b".into()]).remove_from(&mut known), 2);
        assert_eq!(known, table(&["/a", "/bc", "/d"]));
    }
}
