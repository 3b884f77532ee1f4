//! Opening a learned path, which may since have become anything at all.
//!
//! A path is first resolved to a handle that opens nothing (`O_PATH`), with symbolic links
//! refused. Only a handle that proves to be a regular file or a directory is then really opened,
//! through `/proc`, so nothing can be swapped in between.

use std::ffi::CString;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};

use engine::Name;
use engine::pack::normalized;
use engine::schedule::Identity;
use engine::table::Version;
use rustix::fs::{CWD, FileType, Mode, OFlags, RawDir, RawDirEntry, ResolveFlags, Stat, StatFs};
use rustix::io::Errno;

use crate::rights;

/// How many links are followed on the way to one file.
const MAX_LINKS: usize = 8;
/// A directory is listed this many buffers far.
const MAX_LISTING: usize = 256;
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

/// Resolves `path`. If the answer is not in the kernel's caches, `may_block` is asked first, and
/// its refusal gives `AGAIN`.
pub fn resolve(path: &[u8], may_block: &mut dyn FnMut() -> bool) -> Result<Resolved, Errno> {
    resolve_at(CWD, path, ResolveFlags::NO_SYMLINKS, may_block)
}

/// The same below a container's `root`, which it never leaves. If it `follows_links` to folders,
/// it stays on the root's own mount.
pub fn resolve_below(
    root: BorrowedFd<'_>,
    path: &[u8],
    follows_links: bool,
    may_block: &mut dyn FnMut() -> bool,
) -> Result<Resolved, Errno> {
    let mut resolve = |rules| resolve_at(root, path, ResolveFlags::IN_ROOT | rules, may_block);
    match resolve(ResolveFlags::NO_SYMLINKS) {
        Err(Errno::LOOP) if follows_links => {
            resolve(ResolveFlags::NO_XDEV | ResolveFlags::NO_MAGICLINKS)
        }
        answer => answer,
    }
}

/// The root folder of the process `pid`.
pub fn root_of(pid: u32) -> Result<OwnedFd, Errno> {
    let flags = OFlags::PATH | OFlags::CLOEXEC;
    rustix::fs::open(format!("/proc/{pid}/root"), flags, Mode::empty())
}

fn resolve_at(
    folder: BorrowedFd<'_>,
    path: &[u8],
    rules: ResolveFlags,
    may_block: &mut dyn FnMut() -> bool,
) -> Result<Resolved, Errno> {
    let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let path = CString::new(path).or(Err(Errno::NOENT))?;
    let open = |extra| {
        let open = || rustix::fs::openat2(folder, &*path, flags, Mode::empty(), rules | extra);
        rights::call(|| Resolved::new(open()?))
    };
    match open(ResolveFlags::CACHED) {
        Err(Errno::AGAIN | Errno::INVAL) if may_block() => open(ResolveFlags::empty()),
        Err(Errno::INVAL) => Err(Errno::AGAIN),
        answer => answer,
    }
}

/// Resolves `path` as a process with this `root` would, links and all. Only for a caller that has
/// no more rights than whoever gave the path.
pub fn resolve_in(root: BorrowedFd<'_>, path: &[u8]) -> Result<Resolved, Errno> {
    let rules = ResolveFlags::IN_ROOT | ResolveFlags::NO_MAGICLINKS;
    let flags = OFlags::PATH | OFlags::CLOEXEC;
    let fd = rustix::fs::openat2(root, path, flags, Mode::empty(), rules)?;
    Resolved::new(fd)
}

/// Whether `path` is one of our own that can be resolved from memory alone.
pub fn is_cached(path: &[u8]) -> bool {
    path.starts_with(b"/") && resolve(path, &mut || false).err() != Some(Errno::AGAIN)
}

/// Resolves a path as a program asked for it, such as one below `/lib` where that is a link.
///
/// Only links to folders are followed, only if root owns them, and only to paths that `allowed`
/// accepts.
pub fn resolve_as_asked(
    path: &[u8],
    allowed: impl Fn(&[u8]) -> bool,
    may_block: &mut dyn FnMut() -> bool,
) -> Result<Resolved, Errno> {
    let mut path = path.to_vec();
    for _ in 0..MAX_LINKS {
        if !normalized(&path).is_some_and(|it| allowed(&it)) {
            break;
        }
        match resolve(&path, may_block) {
            Err(Errno::LOOP) => path = replace_first_link(&path, may_block)?,
            answer => return answer,
        }
    }
    Err(Errno::LOOP)
}

fn replace_first_link(path: &[u8], may_block: &mut dyn FnMut() -> bool) -> Result<Vec<u8>, Errno> {
    let slashes = || (0..path.len()).rev().filter(|&at| path[at] == b'/');
    // The longest prefix that resolves ends in the link.
    let mut prefixes = slashes().map(|end| (end, resolve(&path[..end], may_block)));
    let (end, link) =
        (prefixes.find(|(_, it)| !matches!(it, Err(Errno::LOOP)))).ok_or(Errno::LOOP)?;
    let link = link?;
    if link.kind() != FileType::Symlink || link.stat.st_uid != 0 {
        return Err(Errno::LOOP);
    }
    let target = link.link_target().ok_or(Errno::LOOP)?;
    let folder = slashes()
        .find(|&at| at < end)
        .filter(|_| !target.starts_with(b"/"));
    Ok([
        folder.map_or(&[][..], |at| &path[..=at]),
        &target,
        &path[end..],
    ]
    .concat())
}

impl Resolved {
    pub(super) fn new(fd: OwnedFd) -> Result<Self, Errno> {
        let stat = rustix::fs::fstat(&fd)?;
        Ok(Self { fd, stat })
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

    /// Its path, with every link resolved.
    pub fn path(&self) -> Option<Name> {
        let link = format!("/proc/self/fd/{}", self.fd.as_raw_fd());
        Some(Name::new(rustix::fs::readlink(link, []).ok()?.as_bytes()))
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
    pub fn reopen(&self, kind: FileType) -> Option<OwnedFd> {
        (self.kind() == kind).then(|| self.open_as(READING).ok())?
    }

    pub(super) fn open_as(&self, flags: OFlags) -> Result<OwnedFd, Errno> {
        let path = format!("/proc/self/fd/{}", self.fd.as_raw_fd());
        rights::call(|| rustix::fs::open(path.as_str(), flags, Mode::empty()))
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

#[cfg(test)]
mod tests {
    use std::os::unix::ffi::OsStrExt;
    use std::os::unix::fs::symlink;

    use super::*;
    use crate::testing::tree;

    #[test]
    fn no_link_leads_to_an_open_file() {
        let root = tree(&[("real/file", "x")]);
        let root = root.path().canonicalize().unwrap();
        symlink("real", root.join("folder")).unwrap();
        symlink("real/file", root.join("last")).unwrap();
        let at = |name| resolve(root.join(name).as_os_str().as_bytes(), &mut || true);
        assert!(
            at("real/file")
                .unwrap()
                .reopen(FileType::RegularFile)
                .is_some()
        );
        assert!(at("last").unwrap().reopen(FileType::RegularFile).is_none());
        assert_eq!(at("folder/file").unwrap_err(), Errno::LOOP);
    }
}
