//! The state folder. Whatever is damaged in it is set aside, so that the service always starts.

use std::cmp::Reverse;
use std::fmt::Display;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};
use engine::table::Table;
use engine::tuning::learn::CATCH_UP_BYTES;
use serde::{Deserialize, Serialize};
use store::table::Origin;
use store::trace::{self, Lock, Trace};

pub const DEFAULT_FOLDER: &str = "/var/lib/forefetch";
pub const SOCKET_LINK: &str = "control.sock";
const VERSION: u32 = 1;

/// What the stored table covers.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Bookmark {
    version: u32,
    /// The events up to this time are in the table.
    pub learned_ns: i64,
    /// The boot whose start was learned or replayed last.
    pub boot_id: String,
    /// How many boots there have been since the latest pack was taken in.
    #[serde(default)]
    pub boots: u32,
    /// The checksums of the packs that are in the table, the latest first.
    #[serde(default)]
    pub packs: Vec<u32>,
}

#[derive(Clone)]
pub struct State {
    folder: PathBuf,
}

impl State {
    pub fn at(folder: &Path) -> Self {
        Self {
            folder: folder.to_owned(),
        }
    }

    /// Creates the folder if need be, and keeps any other forefetch out of it.
    pub fn lock(&self) -> Result<Lock> {
        trace::create_folder(&self.folder).with_context(|| {
            format!(
                "cannot create {}; choose another --state-dir",
                self.folder.display()
            )
        })?;
        Ok(Lock::take(&self.folder)?)
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    pub fn trace(&self) -> PathBuf {
        self.folder.join("trace")
    }

    pub fn table(&self) -> PathBuf {
        self.folder.join("table")
    }

    pub fn metrics(&self) -> PathBuf {
        self.folder.join("metrics.prom")
    }

    /// A link to the socket of the service that runs on this state, or that did.
    pub fn socket_link(&self) -> PathBuf {
        self.folder.join(SOCKET_LINK)
    }

    fn bookmark(&self) -> PathBuf {
        self.folder.join("bookmark.json")
    }

    fn damaged(&self) -> PathBuf {
        self.folder.join("set-aside")
    }

    /// The name that the trace has had so far, so that renaming the machine strands no files.
    pub fn host(&self) -> String {
        (trace::hosts_in(&self.trace()).into_iter().next()).unwrap_or_else(trace::this_host)
    }

    /// What was learned. Without a table, the bookmark is at the beginning of the trace.
    pub fn load(&self) -> (Table, Bookmark) {
        self.check_folders();
        let table = self.read(&self.table(), |path| Ok(store::table::load(path)?));
        let bookmark = self.read(&self.bookmark(), |path| {
            let unusable = || format!("cannot use {}", path.display());
            let bookmark: Bookmark =
                serde_json::from_slice(&fs::read(path)?).with_context(unusable)?;
            (bookmark.version == VERSION)
                .then_some(bookmark)
                .with_context(unusable)
        });
        let Some(table) = table else {
            return Default::default();
        };
        let saved = self.table().metadata().and_then(|status| status.modified());
        let learned_ns = saved.map_or(0, nanoseconds);
        (
            table,
            bookmark.unwrap_or(Bookmark {
                learned_ns,
                ..Bookmark::default()
            }),
        )
    }

    fn read<T>(&self, path: &Path, load: impl FnOnce(&Path) -> Result<T>) -> Option<T> {
        path.symlink_metadata().ok()?;
        if !path.is_file() {
            self.set_aside(path, format!("{} is not a file", path.display()));
            return None;
        }
        load(path)
            .map_err(|error| self.set_aside(path, format!("{error:#}")))
            .ok()
    }

    fn check_folders(&self) {
        let hosts = entries(&self.trace());
        let days: Vec<PathBuf> = hosts.iter().flat_map(|host| entries(host)).collect();
        for path in [self.trace()].iter().chain(&hosts).chain(&days) {
            if path.symlink_metadata().is_ok() && !path.is_dir() {
                self.set_aside(path, format!("{} is not a folder", path.display()));
            }
        }
        // A crash while a file was being replaced leaves its temporary copy.
        for path in entries(&self.folder) {
            if (path.file_name())
                .is_some_and(|name| name.as_encoded_bytes().starts_with(b".forefetch-"))
            {
                remove(&path);
            }
        }
    }

    /// The newest segments that were written after `bookmark`.
    pub fn unlearned(&self, bookmark: &Bookmark) -> Option<Trace> {
        let mut bytes = 0;
        let mut segments = trace::segments_in(&self.trace()).ok()?;
        segments.reverse();
        segments.retain(|path| {
            path.metadata().is_ok_and(|status| {
                let is_new = status.modified().map_or(0, nanoseconds) > bookmark.learned_ns;
                bytes += if is_new { status.len() } else { 0 };
                is_new && bytes <= CATCH_UP_BYTES
            })
        });
        loop {
            match Trace::open(&segments) {
                Ok(trace) => {
                    for damaged in trace.damaged() {
                        self.set_aside(&damaged.path, damaged);
                    }
                    return Some(trace);
                }
                Err(ref error @ trace::Error::Read { ref path, .. }) if segments.contains(path) => {
                    self.set_aside(path, error);
                    segments.retain(|other| other != path);
                }
                Err(_) => return None,
            }
        }
    }

    /// Saves `table`, and then what it covers: a crash in between only learns a little twice.
    pub fn save(&self, table: &Table, bookmark: &Bookmark) -> Result<()> {
        store::table::save_of(table, Origin::host(&self.host()), &self.table())?;
        let json = serde_json::to_vec(&Bookmark {
            version: VERSION,
            ..bookmark.clone()
        })?;
        store::atomic::write(&self.bookmark(), &json, 0o600)
            .with_context(|| format!("cannot write {}", self.bookmark().display()))
    }

    fn set_aside(&self, path: &Path, why: impl Display) {
        let place = self.damaged().join(path.file_name().unwrap_or_default());
        let _usually_a_folder = fs::remove_file(self.damaged());
        remove(&place);
        match trace::create_folder(&self.damaged()).and_then(|()| fs::rename(path, &place)) {
            Ok(()) => log::warn!(
                "set aside as {}, and going on without it: {why}",
                place.display()
            ),
            Err(error) => log::warn!("cannot set aside {} ({error}): {why}", path.display()),
        }
    }

    /// Removes what was set aside, but for the newest within `bytes` and `age`. Returns its size.
    pub fn trim_damaged(&self, bytes: u64, age: Duration) -> u64 {
        let status = |path: PathBuf| Some((path.symlink_metadata().ok()?, path));
        let mut aside: Vec<_> = entries(&self.damaged())
            .into_iter()
            .filter_map(status)
            .collect();
        aside.sort_by_key(|(status, _)| Reverse(status.ctime()));
        let now_s = nanoseconds(SystemTime::now()) / 1_000_000_000;
        let mut kept = 0;
        for (status, path) in aside {
            if kept + status.len() < bytes && now_s - status.ctime() < age.as_secs() as i64 {
                kept += status.len();
            } else {
                remove(&path);
            }
        }
        kept
    }

    /// The space that the table takes while it is being replaced, with the small files.
    pub fn table_room(&self) -> u64 {
        let bytes = self.table().metadata().map_or(0, |status| status.len());
        (2 * bytes + 1).next_multiple_of(64 << 10)
    }
}

pub fn nanoseconds(time: SystemTime) -> i64 {
    time.duration_since(UNIX_EPOCH)
        .unwrap_or_default()
        .as_nanos() as i64
}

fn entries(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.map(|entry| entry.path()).collect()
}

fn remove(path: &Path) {
    let _not_there = fs::remove_file(path).or_else(|_| fs::remove_dir_all(path));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bookmark_of_version_1_still_opens() {
        let folder = tempfile::tempdir().unwrap();
        let state = State::at(folder.path());
        store::table::save(&Table::default(), &state.table()).unwrap();
        fs::write(
            state.bookmark(),
            r#"{"version":1,"learned_ns":5,"boot_id":"b"}"#,
        )
        .unwrap();
        assert_eq!(
            state.load().1,
            Bookmark {
                version: 1,
                learned_ns: 5,
                boot_id: "b".into(),
                ..Bookmark::default()
            }
        );
    }
}
