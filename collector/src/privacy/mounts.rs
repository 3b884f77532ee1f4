//! What the mount tables say of a name: whether it may be looked up, and what a container calls it.

use std::sync::Arc;

use engine::Name;
use engine::event::{Event, Flags, Op};
use fetch::Place;
use fetch::mounts::{MountTable, Mounts};
use foldhash::HashMap;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// The processes whose mounts are remembered.
const MAX_PROCESSES: usize = 1 << 10;

/// Our own mounts, as they are now.
#[derive(Debug, Default)]
pub(super) struct OwnMounts {
    table: Option<MountTable>,
    mounts: Mounts,
    /// By the mount's id.
    is_local: HashMap<u64, bool>,
}

impl OwnMounts {
    pub fn current(&mut self) -> &Mounts {
        let has_changed = |table: &MountTable| {
            let mut table = [PollFd::new(table, PollFlags::PRI)];
            poll(&mut table, Some(&Timespec::default())) != Ok(0)
        };
        if self.table.as_ref().is_none_or(has_changed) {
            self.table = MountTable::open().ok();
            let mounts = self.table.as_mut().and_then(|it| it.read().ok());
            self.mounts = mounts.unwrap_or_default();
            self.is_local.clear();
        }
        &self.mounts
    }

    /// Whether names there can be looked up without asking a server, and mean the same to all.
    pub fn is_local(&mut self, place: Place) -> bool {
        self.current();
        let judge = || match self.mounts.with_id(place.mount) {
            Some(mount) => {
                !self.mounts.may_hang(mount) && !["autofs", "proc"].contains(&&*mount.kind)
            }
            // In a chroot, the list lacks the mount of the root.
            None => rustix::fs::major(place.device.0) != 0,
        };
        *self.is_local.entry(place.mount).or_insert_with(judge)
    }
}

/// The probe gives a file in a volume by its path on the host. These know its paths inside.
#[derive(Debug, Default)]
pub(super) struct Volumes {
    own: OwnMounts,
    containers: HashMap<u32, Arc<Mounts>>,
}

impl Volumes {
    /// Takes any event that has just happened. Returns whether the file may have a path inside a
    /// container that `is_covered`. That cannot be ruled out once its process has gone.
    pub fn may_hide(&mut self, event: &Event, is_covered: impl Fn(&Name) -> bool) -> bool {
        if matches!(event.op, Op::Fork | Op::Exit) {
            self.containers.remove(&event.pid);
        }
        if !event.flags.contains(Flags::CONTAINER) || event.path.is_empty() {
            return false;
        }
        let mounts = self.mounts_of(event);
        if event.root_length.is_some() || event.flags.contains(Flags::UNREACHABLE) {
            return false;
        }
        let host = self.own.current().holding(event.path.as_bytes());
        let Some((mounts, file)) = mounts.zip(host.and_then(|it| it.locate(&event.path))) else {
            return true;
        };
        let mut paths = mounts.iter().filter_map(|it| it.path_of(&file));
        paths.any(|path| is_covered(&path))
    }

    /// A sandbox goes on mounting until it starts its program. A process that has ended already is
    /// taken to have had its parent's mounts.
    fn mounts_of(&mut self, event: &Event) -> Option<Arc<Mounts>> {
        let known = self.containers.get(&event.pid).cloned();
        if known.is_some() && event.op != Op::Exec {
            return known;
        }
        let read = MountTable::of(event.pid).and_then(|mut table| table.read());
        let parents = || self.containers.get(&event.ppid).cloned();
        let mounts = read.ok().map(Arc::new).or(known).or_else(parents)?;
        if self.containers.len() >= MAX_PROCESSES {
            self.containers.clear();
        }
        self.containers.insert(event.pid, Arc::clone(&mounts));
        Some(mounts)
    }
}
