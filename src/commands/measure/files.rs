//! The files that the command reads, which are the only ones that get evicted.

use std::collections::{BTreeSet, HashMap};

use engine::event::{Event, Flags};
use engine::{Name, PageSet, Pages};
use fetch::mounts::MountTable;
use rustix::fs::statfs;
use serde::Serialize;

#[derive(Default)]
pub struct Files(HashMap<Name, Use>);

#[derive(Default)]
struct Use {
    pages: PageSet,
    diskless: bool,
}

/// What an eviction achieved. Bytes count only the pages that the command uses.
#[derive(Debug, Default, Serialize)]
pub struct Eviction {
    pub files: usize,
    pub evicted_bytes: u64,
    /// Largest first.
    pub not_evicted: Vec<Kept>,
    /// The points of the mounts whose clients may keep what the page cache has lost.
    pub remote_mounts: BTreeSet<String>,
}

#[derive(Debug, Serialize)]
pub struct Kept {
    /// With control characters escaped.
    pub path: String,
    pub bytes: u64,
    pub reason: Reason,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    /// A running program has it mapped or locked.
    InUse,
    /// It lies on a file system that lives in memory.
    NoDisk,
    CannotOpen,
}

impl Files {
    pub fn observe(&mut self, event: &Event) {
        // Such a path is not this file's here, and may well be another's.
        let misleading = Flags::DELETED | Flags::TRUNCATED | Flags::UNREACHABLE;
        let Some(pages) = event.pages() else { return };
        if event.flags.intersects(misleading) {
            return;
        }
        // A mapping may reach past the end of its file.
        let whole = event.size.map_or(pages, |size| Pages::covering(0, size));
        let pages = pages.intersect(whole);
        if !pages.is_empty() {
            let used = self.0.entry(event.path.clone()).or_default();
            used.pages.insert(pages);
            used.diskless = event.flags.contains(Flags::SPECIAL);
        }
    }

    pub fn evict(&self) -> Eviction {
        let mut eviction = Eviction::default();
        let mounts = MountTable::open()
            .and_then(|mut it| it.read())
            .unwrap_or_default();
        for (path, used) in &self.0 {
            let Some((bytes, reason)) = used.evict(path) else {
                continue;
            };
            let remote = mounts.holding(path.as_bytes()).filter(|it| it.has_server());
            (eviction.remote_mounts).extend(remote.map(|it| it.point.to_string()));
            eviction.files += 1;
            eviction.evicted_bytes += used.pages.bytes() - bytes;
            if bytes > 0 {
                let path = path.to_string();
                eviction.not_evicted.push(Kept {
                    path,
                    bytes,
                    reason,
                });
            }
        }
        let kept = &mut eviction.not_evicted;
        kept.sort_by(|a, b| b.bytes.cmp(&a.bytes).then_with(|| a.path.cmp(&b.path)));
        eviction
    }
}

impl Use {
    /// The bytes that stay and why, or `None` for a pseudo file or one that has gone.
    fn evict(&self, path: &Name) -> Option<(u64, Reason)> {
        let all = self.pages.bytes();
        if self.diskless {
            let kind = statfs(path.as_path()).ok()?.f_type;
            return (kind == libc::TMPFS_MAGIC).then_some((all, Reason::NoDisk));
        }
        match fetch::evict(path, self.pages.runs()) {
            Some(bytes) => Some((bytes, Reason::InUse)),
            None => match path.as_path().try_exists() {
                Ok(false) => None,
                _ => Some((all, Reason::CannotOpen)),
            },
        }
    }
}
