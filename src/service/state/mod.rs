//! The state folder. Whatever is damaged in it is set aside, so that the service always starts.

mod account;
mod bookmark;
mod marks;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::fmt::Display;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};
use std::{fs, io};

use anyhow::{Context, Result};
use engine::layout::Layout;
use engine::table::Table;
use engine::tuning::learn::CATCH_UP_BYTES;
use store::table::{Origin, Provenance};
use store::trace::{self, Lock, Series, Trace};

pub use self::bookmark::Bookmark;
use self::bookmark::VERSION;
use self::marks::Marks;

pub const DEFAULT_FOLDER: &str = "/var/lib/forefetch";
pub const SOCKET_LINK: &str = "control.sock";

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

    fn layout(&self) -> PathBuf {
        self.folder.join("layout")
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

    fn marks(&self) -> Marks {
        Marks(self.folder.join("taken-packs"))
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
        let table = self.read(&self.table(), |path| {
            Ok(store::table::load_with_provenance(path)?)
        });
        let bookmark = self.read(&self.bookmark(), |path| {
            let unusable = || format!("cannot use {}", path.display());
            let bookmark: Bookmark =
                serde_json::from_slice(&fs::read(path)?).with_context(unusable)?;
            (bookmark.version == VERSION)
                .then_some(bookmark)
                .with_context(unusable)
        });
        // The release that listed them there kept no record of any `forget`.
        let mut packs = bookmark.as_ref().map_or(Vec::new(), |it| it.packs.clone());
        if !packs.is_empty() {
            let _saving_will_fail_too = self.marks().make_final(&packs);
        }
        packs.extend(self.marks().packs(table.is_some()));
        packs.sort_unstable();
        packs.dedup();
        let Some((table, provenance)) = table else {
            let mut bookmark = Bookmark::default();
            bookmark.packs = packs;
            return (Table::default(), bookmark);
        };
        let saved = self.table().metadata().and_then(|status| status.modified());
        let mut bookmark = bookmark.unwrap_or(Bookmark::at_time(saved.map_or(0, nanoseconds)));
        (bookmark.packs, bookmark.adopted) = (packs, provenance.adopted);
        if bookmark.anchor(self.segments().iter().map(|it| Series::of(it))) {
            let _saving_will_fail_too = self.save_bookmark(&bookmark);
        }
        (table, bookmark)
    }

    pub fn load_layout(&self) -> Layout {
        let load = |path: &Path| {
            store::layout::load(path).with_context(|| format!("cannot use {}", path.display()))
        };
        self.read(&self.layout(), load).unwrap_or_default()
    }

    pub fn save_layout(&self, layout: &Layout) -> Result<()> {
        store::layout::save(layout, &self.layout())
            .with_context(|| format!("cannot write {}", self.layout().display()))
    }

    fn segments(&self) -> Vec<PathBuf> {
        trace::segments_in(&self.trace()).unwrap_or_default()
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
        for path in [self.trace(), self.marks().0]
            .iter()
            .chain(&hosts)
            .chain(&days)
        {
            if path.symlink_metadata().is_ok() && !path.is_dir() {
                self.set_aside(path, format!("{} is not a folder", path.display()));
            }
        }
        let _tried_again_by_forget = self.delete_unfinished();
    }

    /// A crash while a file was being replaced leaves its temporary copy.
    pub fn delete_unfinished(&self) -> Result<()> {
        let is_copy = |path: &PathBuf| {
            (path.file_name()).is_some_and(|it| it.as_encoded_bytes().starts_with(b".forefetch-"))
        };
        let mut copies = entries(&self.folder).into_iter().filter(is_copy);
        copies.try_for_each(|path| delete(&path))
    }

    /// The newest of what was recorded after `bookmark`, as a trace for each series and the time
    /// from which that is new.
    pub fn unlearned(&self, bookmark: &Bookmark) -> Vec<(Trace, i64)> {
        let mut bytes = 0;
        let mut segments = self.segments();
        segments.retain(|path| bookmark.new_from(Series::of(path)).is_some());
        segments.sort_by_cached_key(|path| Series::of(path));
        segments.reverse();
        segments.retain(|path| {
            bytes += path.metadata().map_or(0, |status| status.len());
            bytes <= CATCH_UP_BYTES
        });
        loop {
            match Trace::open(&segments) {
                Ok(trace) => {
                    for damaged in trace.damaged() {
                        self.set_aside(&damaged.path, damaged);
                    }
                    let dated = |it: Trace| bookmark.new_from(it.series()).map(|from| (it, from));
                    return trace.by_series().filter_map(dated).collect();
                }
                Err(ref error @ trace::Error::Read { ref path, .. }) if segments.contains(path) => {
                    self.set_aside(path, error);
                    segments.retain(|other| other != path);
                }
                Err(_) => return Vec::new(),
            }
        }
    }

    /// Saves `table`, and then what it covers: a crash in between only learns a little twice.
    pub fn save(&self, table: &Table, bookmark: &Bookmark) -> Result<()> {
        let provenance = Provenance {
            origin: Origin::host(&self.host()),
            adopted: bookmark.adopted.clone(),
        };
        store::table::save_of(table, &provenance, &self.table())?;
        self.save_bookmark(bookmark)
    }

    fn save_bookmark(&self, bookmark: &Bookmark) -> Result<()> {
        let marks = self.marks();
        (marks.set(&bookmark.packs))
            .with_context(|| format!("cannot write {}", marks.0.display()))?;
        let mut bookmark = bookmark.clone();
        bookmark.version = VERSION;
        let json = serde_json::to_vec(&bookmark)?;
        store::atomic::write(&self.bookmark(), &json, 0o600)
            .with_context(|| format!("cannot write {}", self.bookmark().display()))
    }

    /// Keeps the packs so far from being taken in again, should the table be lost.
    pub fn make_packs_final(&self) -> Result<()> {
        let marks = self.marks();
        (marks.make_final(&[])).with_context(|| format!("cannot write {}", marks.0.display()))
    }

    fn set_aside(&self, path: &Path, why: impl Display) {
        let place = self.damaged().join(path.file_name().unwrap_or_default());
        let _usually_a_folder = fs::remove_file(self.damaged());
        let _the_rename_will_tell = delete(&place);
        match trace::create_folder(&self.damaged()).and_then(|()| fs::rename(path, &place)) {
            Ok(()) => log::warn!(
                "set aside as {}, and going on without it: {why}",
                place.display()
            ),
            Err(error) => log::warn!("cannot set aside {} ({error}): {why}", path.display()),
        }
    }

    pub fn delete_damaged(&self) -> Result<()> {
        delete(&self.damaged())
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
            let fits = kept + status.len() < bytes && now_s - status.ctime() < age.as_secs() as i64;
            if fits || delete(&path).is_err() {
                kept += status.len();
            }
        }
        kept
    }

    /// The space that the table takes while it is being replaced, with the small files.
    pub fn table_room(&self) -> u64 {
        let sizes = [self.table(), self.layout(), self.account()]
            .map(|path| path.metadata().map_or(0, |status| status.len()));
        (2 * sizes.iter().sum::<u64>() + 1).next_multiple_of(64 << 10)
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

/// Deletes a file or a folder, if it is there.
pub fn delete(path: &Path) -> Result<()> {
    let deleted = path.symlink_metadata().and_then(|it| match it.is_dir() {
        true => fs::remove_dir_all(path),
        false => fs::remove_file(path),
    });
    match deleted {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        other => other.with_context(|| format!("cannot delete {}", path.display())),
    }
}
