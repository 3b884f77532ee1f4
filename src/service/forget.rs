//! Removing a path, and all below it, from traces and tables.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

use agent::client;
use agent::forget::{FolderId, Removed};
use anyhow::{Context, Result, bail};
use engine::Name;
use engine::filter::below;
use engine::learn::prune;
use store::trace::{self, Forgotten};

use super::state::{SOCKET_LINK, State};

/// A file, or a folder with all below it, by each name that it may have been recorded under.
#[derive(Clone, Debug)]
pub struct Prefixes(pub Vec<Name>);

impl Prefixes {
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

    pub fn remove_from_table_file(&self, path: &Path) -> Result<usize> {
        let mut table = store::table::load(path)?;
        let files = prune::remove_files(&mut table, |path| self.covers(path));
        if files > 0 {
            // Replacing a link would leave the names in the file that it leads to.
            store::table::save(&table, &path.canonicalize()?)?;
        }
        Ok(files)
    }

    pub fn remove_from_trace(&self, trace: &Path) -> Result<Forgotten> {
        Ok(trace::forget(trace, &|event| self.covers(&event.path))?)
    }

    /// Has the service that runs on `state` clean it, or else does so itself.
    pub fn remove_from_state(&self, state: &State) -> Result<Removed> {
        let shown = state.folder().display();
        let folder = File::open(state.folder())
            .with_context(|| format!("cannot use {shown}; run as root"))?;
        // A socket's address holds 107 bytes, so the folder is named by its descriptor.
        let socket = format!("/proc/self/fd/{}/{SOCKET_LINK}", folder.as_raw_fd());
        match client::forget(socket.as_ref(), FolderId::of(&folder.metadata()?), &self.0) {
            // If a service runs on it after all, the lock says so.
            Err(client::Error::NoAgent { .. } | client::Error::OtherState(_)) => {
                self.remove_from_unused_state(state)
            }
            Err(client::Error::NoAnswer { cause, .. }) => {
                bail!(
                    "the service on {shown} gave no answer: {cause}; restart it, and run this again"
                )
            }
            answer => Ok(answer?),
        }
    }

    fn remove_from_unused_state(&self, state: &State) -> Result<Removed> {
        let _lock = state.lock()?;
        let (mut table, bookmark) = state.load();
        let mut removed = Removed {
            events: 0,
            table_files: prune::remove_files(&mut table, |path| self.covers(path)),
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
