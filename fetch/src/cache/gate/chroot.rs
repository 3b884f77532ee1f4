//! A private copy of the mount that a process has entered with `chroot`.
//!
//! Any handle makes its mount busy, and a worker may be waiting for the disk or for a processor when
//! the process ends and its root is unmounted. A handle on a copy only keeps the file system alive,
//! as one in a container's own mount namespace does.

use std::ffi::CString;
use std::os::fd::OwnedFd;

use engine::Name;
use rustix::fs::{CWD, Mode, ResolveFlags, openat2};
use rustix::io::Errno;

use crate::cache::open::{HANDLE, path_of};
use crate::cache::walk::Place;
use crate::container::root_on_host;
use crate::mounts::{Mount, Mounts, rebase};
use crate::rights;

/// A look-up in the kernel's caches fails if anything is mounted or unmounted meanwhile.
const ATTEMPTS: usize = 8;

/// A root folder's place and inode number.
pub type RootId = (Place, u64);

pub struct Chroot {
    pub id: RootId,
    /// The root folder on the copy.
    pub fd: OwnedFd,
    /// The id of the copy.
    pub mount: u64,
    /// The root folder as the paths of handles spell it, on the copy and on the original.
    paths: [Name; 2],
}

impl Chroot {
    /// Of the process `pid`. It takes no handle.
    pub fn id_of(pid: u32) -> Option<RootId> {
        Place::with_inode(CWD, &CString::new(format!("/proc/{pid}/root")).ok()?).ok()
    }

    /// Gives nothing where a copy is needless, harmful or refused.
    pub fn copy(pid: u32, id: RootId, own: &Mounts) -> Option<Self> {
        let name = root_on_host(pid)?;
        let path = CString::new(name.as_bytes()).ok()?;
        let holder = own.holding(name.as_bytes())?;
        // The mounts below the folder stay attached to the copy.
        let mut all = (own.iter()).filter(|it| *it == holder || is_below(it, &name));
        all.all(may_outlive_unmount).then_some(())?;

        // Unlike `open_tree`, this needs no capability and never holds the original. The other
        // mounts of the new namespace go when its only process ends.
        let rules = ResolveFlags::CACHED | ResolveFlags::NO_SYMLINKS;
        let open = || {
            let attempts =
                (0..ATTEMPTS).map(|_| openat2(CWD, &*path, HANDLE, Mode::empty(), rules));
            attempts.flatten().next().ok_or(Errno::AGAIN)
        };
        let fd = rights::in_child(libc::CLONE_NEWUSER | libc::CLONE_NEWNS, open).ok()?;
        let (place, inode) = Place::with_inode(&fd, c"").ok()?;
        ((place.device, inode) == (id.0.device, id.1)).then_some(())?;
        Some(Self {
            id,
            mount: place.mount,
            paths: [path_of(&fd)?, name],
            fd,
        })
    }

    /// Where a file on the copy is on the original.
    pub fn original(&self, path: &Name) -> Option<(Name, u64)> {
        let path = rebase(path.as_bytes(), &self.paths[0], &self.paths[1])?;
        Some((Name::new(&path), self.id.0.mount))
    }
}

fn is_below(mount: &Mount, folder: &Name) -> bool {
    engine::filter::below(mount.point.as_bytes(), folder.as_bytes()).is_some()
}

/// `umount` of a disk that can be written must not return before all is on it.
fn may_outlive_unmount(mount: &Mount) -> bool {
    let is_in_memory = !mount.is_fetchable() && mount.kind != "zfs";
    is_in_memory || ["overlay", "squashfs", "erofs", "iso9660"].contains(&mount.kind.as_str())
}
