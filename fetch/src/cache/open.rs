//! Opening a name, which may since have become anything at all.
//!
//! A path is first resolved to a handle that opens nothing (`O_PATH`). Only a handle that proves to
//! be a regular file or a directory is then really opened, through `/proc`, so nothing can be
//! swapped in between.

use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use engine::Name;
use engine::schedule::Identity;
use engine::table::Version;
use rustix::fs::{FileType, Mode, OFlags, RawDir, RawDirEntry, ResolveFlags, Stat, StatFs};
use rustix::io::Errno;

use crate::rights;

/// A directory is listed this many buffers far.
const MAX_LISTING: usize = 256;
/// A handle that opens nothing.
pub(super) const HANDLE: OFlags = OFlags::PATH.union(OFlags::CLOEXEC);
/// Without NONBLOCK, another process's lease would hold the open up.
pub(super) const READING: OFlags = (OFlags::NOATIME.union(OFlags::NONBLOCK)).union(OFlags::CLOEXEC);
/// proc, sysfs, debugfs, tracefs, configfs, securityfs and efivarfs, from `linux/magic.h`.
const PSEUDO: [u32; 7] = [
    0x9fa0,
    0x6265_6572,
    0x6462_6720,
    0x7472_6163,
    0x6265_6570,
    0x7363_6673,
    0xde5e_81e4,
];

/// What stands at a path.
#[derive(Debug)]
pub struct Resolved {
    fd: OwnedFd,
    stat: Stat,
}

/// The root folder of the process `pid`.
pub fn root_of(pid: u32) -> Result<OwnedFd, Errno> {
    rustix::fs::open(format!("/proc/{pid}/root"), HANDLE, Mode::empty())
}

/// Resolves `path` as a process with this `root` would, links and all. Only for a caller that has
/// no more rights than whoever gave the path.
pub(super) fn resolve_in(root: BorrowedFd<'_>, path: &[u8]) -> Result<Resolved, Errno> {
    let rules = ResolveFlags::IN_ROOT | ResolveFlags::NO_MAGICLINKS;
    Resolved::new(rustix::fs::openat2(
        root,
        path,
        HANDLE,
        Mode::empty(),
        rules,
    )?)
}

/// The path of a handle, with every link resolved.
pub fn path_of(fd: impl AsFd) -> Option<Name> {
    let link = format!("/proc/self/fd/{}", fd.as_fd().as_raw_fd());
    Some(Name::new(rustix::fs::readlink(link, []).ok()?.as_bytes()))
}

impl Resolved {
    pub(super) fn new(fd: OwnedFd) -> Result<Self, Errno> {
        let stat = rights::call(|| rustix::fs::fstat(&fd))?;
        Ok(Self { fd, stat })
    }

    pub(super) fn is_roots(&self) -> bool {
        self.stat.st_uid == 0
    }

    pub fn kind(&self) -> FileType {
        FileType::from_raw_mode(self.stat.st_mode)
    }

    pub fn identity(&self) -> Identity {
        Identity {
            device: self.stat.st_dev,
            inode: self.stat.st_ino,
        }
    }

    pub fn link_target(&self) -> Option<Vec<u8>> {
        Some(
            rustix::fs::readlinkat(&self.fd, "", Vec::new())
                .ok()?
                .into_bytes(),
        )
    }

    pub fn is_on_overlay(&self) -> bool {
        rustix::fs::fstatfs(&self.fd).is_ok_and(|it| it.f_type == libc::OVERLAYFS_SUPER_MAGIC)
    }

    pub fn version(&self) -> Version {
        let seconds_ns = self.stat.st_mtime.saturating_mul(1_000_000_000);
        Version {
            size: self.stat.st_size as u64,
            mtime_ns: Some(seconds_ns.saturating_add(self.stat.st_mtime_nsec as i64)),
        }
    }

    /// Whether it is made up by the kernel, so that reading it may do anything.
    pub(super) fn is_pseudo(&self) -> bool {
        let is_pseudo = |it: StatFs| PSEUDO.contains(&(it.f_type as u32));
        self.stat.st_blocks == 0 && rustix::fs::fstatfs(&self.fd).map_or(true, is_pseudo)
    }

    /// Opens it for reading, if it is a `kind`, and leaves its access time alone.
    pub(super) fn reopen(&self, kind: FileType) -> Option<OwnedFd> {
        (self.kind() == kind).then(|| self.open_as(READING).ok())?
    }

    pub(super) fn open_as(&self, flags: OFlags) -> Result<OwnedFd, Errno> {
        let path = format!("/proc/self/fd/{}", self.fd.as_raw_fd());
        rights::call(|| rustix::fs::open(path.as_str(), flags, Mode::empty()))
    }
}

impl AsFd for Resolved {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

impl From<Resolved> for OwnedFd {
    fn from(resolved: Resolved) -> Self {
        resolved.fd
    }
}

/// Reads the entries of `directory` into the kernel's caches, and shows each to `visit`.
pub fn list(directory: OwnedFd, mut visit: impl FnMut(&RawDirEntry<'_>)) {
    let mut buffer = [MaybeUninit::uninit(); 16 << 10];
    let mut entries = RawDir::new(directory, &mut buffer);
    let mut buffers = 0;
    while buffers < MAX_LISTING
        && let Some(Ok(entry)) = entries.next()
    {
        visit(&entry);
        buffers += usize::from(entries.is_buffer_empty());
    }
}
