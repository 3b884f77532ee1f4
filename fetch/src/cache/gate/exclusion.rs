//! Whether a file that has been found is excluded, under any path that a mount gives it.

use std::os::fd::AsFd;

use engine::{Exclusion, Name};

use super::chroot::Chroot;
use crate::cache::open::{Resolved, path_of};
use crate::cache::walk::Place;
use crate::device::Snapshot;
use crate::mounts::{Mount, Mounts, rebase};

/// How the process that a file is opened for sees the machine.
pub struct Foreign {
    pub pid: u32,
    pub snapshot: Snapshot,
    /// Its root, as the paths of handles spell it.
    root: Name,
}

impl Foreign {
    pub fn of(pid: u32, root: impl AsFd, own: &Snapshot) -> Option<Self> {
        Some(Self {
            pid,
            snapshot: Snapshot::of_process(pid, own).ok()?,
            root: path_of(root)?,
        })
    }
}

/// A file whose path cannot be told counts as excluded.
pub fn covers(
    excludes: &Exclusion,
    file: &Resolved,
    own: &Mounts,
    foreign: Option<&Foreign>,
    chroot: Option<&Chroot>,
) -> bool {
    let original = |(path, place): (Name, Place)| match chroot {
        Some(chroot) if chroot.mount == place.mount => chroot.original(&path),
        _ => Some((path, place.mount)),
    };
    let Some((path, mount)) = path_of(file).zip(Place::of(file).ok()).and_then(original) else {
        return true;
    };
    let inside = foreign.and_then(|it| rebase(path.as_bytes(), &it.root, &"/".into()));
    let inside = inside.as_deref().map(Name::new);
    if path.as_bytes().ends_with(b" (deleted)")
        || excludes(&path)
        || inside.as_ref().is_some_and(|it| excludes(it))
    {
        return true;
    }
    let others = foreign.map(|it| &it.snapshot.mounts);
    let location = match own.with_id(mount) {
        Some(mount) => mount.locate(&path),
        None => (others.and_then(|it| it.with_id(mount)).zip(inside))
            .and_then(|(mount, inside)| mount.locate(&inside)),
    };
    let shows = |mount: &Mount, file| mount.path_of(file).is_some_and(|it| excludes(&it));
    // Whoever excludes a second view of the whole system, such as a btrfs pool, means that view.
    let system = own.holding(b"/").and_then(|it| it.locate(&"/".into()));
    let is_second_view = |mount| system.as_ref().is_some_and(|it| shows(mount, it));
    let mut all = own.iter().chain(others.into_iter().flat_map(Mounts::iter));
    (location.as_ref()).is_some_and(|file| all.any(|it| shows(it, file) && !is_second_view(it)))
}
