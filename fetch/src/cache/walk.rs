//! Resolving a name that a user controls, without waiting for any mount but those that are allowed.
//!
//! The kernel is given a whole path only if it may use nothing but its caches, or may not leave the
//! mount that it starts on. So no link, `..` or new mount leads a look-up to another's server.

use std::ffi::{CStr, CString};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use engine::Name;
use engine::schedule::DeviceId;
use rustix::fs::{
    AtFlags, CWD, FileType, Mode, OFlags, ResolveFlags, StatxFlags, makedev, openat2, statx,
};
use rustix::io::Errno;

use super::open::{HANDLE, Resolved};
use crate::rights;

/// How many links are followed on the way to one file.
const MAX_LINKS: usize = 8;

/// The mount that a handle is on, and the device number of its file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Place {
    pub mount: u64,
    pub device: DeviceId,
}

impl Place {
    /// Asks the file system for nothing.
    pub(super) fn of(fd: impl AsFd) -> Result<Self, Errno> {
        Ok(Self::with_inode(fd, c"")?.0)
    }

    /// Of `path` from `fd`, with the inode's number.
    pub(super) fn with_inode(fd: impl AsFd, path: &CStr) -> Result<(Self, u64), Errno> {
        let from_cache = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
        let found = statx(fd, path, from_cache, StatxFlags::empty())?;
        let place = Self {
            mount: found.stx_mnt_id,
            device: DeviceId(makedev(found.stx_dev_major, found.stx_dev_minor)),
        };
        Ok((place, found.stx_ino))
    }
}

/// Where the absolute `path` leads, links and all, if the kernel's caches tell. It never waits.
pub fn cached_place(path: &Name) -> Option<Place> {
    let path = Some(path.as_bytes()).filter(|it| it.starts_with(b"/"))?;
    let rules = ResolveFlags::CACHED | ResolveFlags::NO_MAGICLINKS;
    Place::of(openat2(CWD, path, HANDLE, Mode::empty(), rules).ok()?).ok()
}

/// Whose links to folders are followed. One at the end of a path never is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Follow {
    Nobodys,
    Roots,
    Anybodys,
}

pub struct Walk<'a> {
    /// The folder that it never leaves, if that is not our own root. Its mount may be waited for.
    pub root: Option<BorrowedFd<'a>>,
    pub follow: Follow,
    /// Is asked before a name is looked up on another mount, and its refusal gives `XDEV`.
    pub may_enter: &'a mut dyn FnMut(Place) -> bool,
    /// Is asked if an answer is not in the kernel's caches, and its refusal gives `AGAIN`.
    pub may_block: &'a mut dyn FnMut() -> bool,
}

impl Walk<'_> {
    /// A handle of what stands at the absolute `path`. That may be on a mount that was not entered.
    pub fn resolve(&mut self, path: &[u8]) -> Result<(OwnedFd, Place), Errno> {
        let (root, rules) = match self.root {
            Some(root) => (root, ResolveFlags::IN_ROOT),
            None => (CWD, ResolveFlags::empty()),
        };
        let fd = match self.open(root, path, rules, ResolveFlags::NO_XDEV) {
            Err(Errno::XDEV) => {
                (self.in_cached_folder(root, path, rules)).unwrap_or_else(|| self.by_mounts(path))
            }
            Err(Errno::LOOP) if self.follow != Follow::Nobodys => self.by_mounts(path),
            answer => answer,
        }?;
        let place = Place::of(&fd)?;
        Ok((fd, place))
    }

    /// Usually only the last name is missing from the caches. Gives nothing if there is more to it.
    fn in_cached_folder(
        &mut self,
        root: BorrowedFd<'_>,
        path: &[u8],
        rules: ResolveFlags,
    ) -> Option<Result<OwnedFd, Errno>> {
        let (folder, name) = path.split_at(path.iter().rposition(|&byte| byte == b'/')? + 1);
        let (folder, name) = (CString::new(folder).ok()?, CString::new(name).ok()?);
        let folder = open_handle(root, &folder, rules | ResolveFlags::CACHED).ok()?;
        (!name.is_empty() && (self.may_enter)(Place::of(&folder).ok()?)).then_some(())?;
        let rules = ResolveFlags::BENEATH | ResolveFlags::NO_XDEV;
        Some(open_handle(folder.as_fd(), &name, rules))
            .filter(|it| matches!(it, Ok(_) | Err(Errno::NOENT)))
    }

    /// Takes one name at a time up to the next mount or link, and then tries all the rest.
    fn by_mounts(&mut self, path: &[u8]) -> Result<OwnedFd, Errno> {
        let free = ResolveFlags::empty();
        let top = match self.root {
            Some(root) => rustix::io::fcntl_dupfd_cloexec(root, 0)?,
            None => self.open(CWD, b"/", free, free)?,
        };
        let mut folders = vec![(Place::of(&top)?, top)];
        let (mut names, mut links) = (reversed(path), 0);
        while let Some(name) = names.pop() {
            if name == b".." {
                folders.truncate((folders.len() - 1).max(1));
                continue;
            }
            let (above, folder) = &folders[folders.len() - 1];
            let fd = self.open(folder.as_fd(), &name, free, free)?;
            let place = Place::of(&fd)?;
            if names.is_empty() {
                return Ok(fd);
            }
            if place.mount != above.mount {
                (self.may_enter)(place).then_some(()).ok_or(Errno::XDEV)?;
                let rest: Vec<&[u8]> = names.iter().rev().map(Vec::as_slice).collect();
                let (rest, rules) = (rest.join(&b'/'), ResolveFlags::BENEATH);
                match self.open(fd.as_fd(), &rest, rules, ResolveFlags::NO_XDEV) {
                    Err(Errno::XDEV | Errno::LOOP) => folders.push((place, fd)),
                    answer => return answer,
                }
                continue;
            }
            let found = Resolved::new(fd)?;
            let is_followed = match self.follow {
                Follow::Nobodys => false,
                Follow::Roots => found.is_roots(),
                Follow::Anybodys => true,
            };
            match found.kind() {
                FileType::Directory => folders.push((place, found.into())),
                FileType::Symlink if is_followed && links < MAX_LINKS => {
                    let target = found.link_target().ok_or(Errno::LOOP)?;
                    if target.starts_with(b"/") {
                        folders.truncate(1);
                    }
                    names.extend(reversed(&target));
                    links += 1;
                }
                FileType::Symlink => return Err(Errno::LOOP),
                _ => return Err(Errno::NOTDIR),
            }
        }
        folders.pop().map(|(_, fd)| fd).ok_or(Errno::NOENT)
    }

    /// Follows no link. `when_blocking` is added to `rules` once the caches have failed.
    fn open(
        &mut self,
        folder: BorrowedFd<'_>,
        path: &[u8],
        rules: ResolveFlags,
        when_blocking: ResolveFlags,
    ) -> Result<OwnedFd, Errno> {
        let path = CString::new(path).or(Err(Errno::NOENT))?;
        match open_handle(folder, &path, rules | ResolveFlags::CACHED) {
            Err(Errno::AGAIN | Errno::INVAL) if (self.may_block)() => {
                open_handle(folder, &path, rules | when_blocking)
            }
            Err(Errno::INVAL) => Err(Errno::AGAIN),
            answer => answer,
        }
    }
}

fn open_handle(folder: BorrowedFd<'_>, path: &CStr, rules: ResolveFlags) -> Result<OwnedFd, Errno> {
    let (flags, rules) = (HANDLE | OFlags::NOFOLLOW, rules | ResolveFlags::NO_SYMLINKS);
    rights::call(|| openat2(folder, path, flags, Mode::empty(), rules))
}

/// A handle of what stands at our own `path`, if that has no link and is in the kernel's caches.
pub(super) fn cached(path: &Name) -> Result<OwnedFd, Errno> {
    let path = CString::new(path.as_bytes()).or(Err(Errno::NOENT))?;
    open_handle(CWD, &path, ResolveFlags::CACHED)
}

/// Whether `path` is one of our own that can be resolved from memory alone.
pub(super) fn is_cached(path: &Name) -> bool {
    path.as_bytes().starts_with(b"/") && cached(path).err() != Some(Errno::AGAIN)
}

/// The names of `path`, the last first.
pub(super) fn reversed(path: &[u8]) -> Vec<Vec<u8>> {
    let names = path.rsplit(|&byte| byte == b'/');
    let names = names.filter(|name| !matches!(name, [] | [b'.']));
    names.map(<[u8]>::to_vec).collect()
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;
    use crate::testing::tree;

    fn resolve(root: Option<BorrowedFd<'_>>, follow: Follow, path: &str) -> Result<u64, Errno> {
        let mut walk = Walk {
            root,
            follow,
            may_enter: &mut |_| false,
            may_block: &mut || true,
        };
        let (fd, _) = walk.resolve(path.as_bytes())?;
        Ok(Resolved::new(fd)?.identity().inode)
    }

    #[test]
    fn links_to_folders_lead_where_the_kernel_would_go_or_nowhere() {
        let folder = tree(&[("a/b/file", "x"), ("file", "y")]);
        for (link, target) in [
            ("a/up", "../.."),
            ("a/top", "/"),
            ("c", "a/b"),
            ("a/o", "o"),
        ] {
            symlink(target, folder.path().join(link)).unwrap();
        }
        let root = std::fs::File::open(folder.path()).unwrap();
        let names = ["a", "b", "c", "up", "top", "o", "file", ".."];
        let (mut random, mut found) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..3000 {
            let parts = (0..random.usize(1..5)).map(|_| random.choice(names).unwrap());
            let path: String = parts.map(|name| format!("/{name}")).collect();
            let (flags, rules) = (HANDLE | OFlags::NOFOLLOW, ResolveFlags::IN_ROOT);
            let expected = openat2(&root, &path, flags, Mode::empty(), rules);
            let expected = expected.map(|it| Resolved::new(it).unwrap().identity().inode);
            let seen = resolve(Some(root.as_fd()), Follow::Anybodys, &path);
            // Any rename on the machine makes the kernel distrust `..`.
            if ![expected, seen].contains(&Err(Errno::AGAIN)) {
                assert_eq!(seen, expected, "{path}");
                found += usize::from(seen.is_ok());
            }
        }
        assert!(found > 200, "{found}");
        let refused = resolve(Some(root.as_fd()), Follow::Nobodys, "/c/file");
        assert_eq!(refused, Err(Errno::LOOP));
    }

    #[test]
    fn nothing_is_looked_up_on_a_mount_that_is_refused() {
        let refused = resolve(None, Follow::Nobodys, "/proc/no-such/file");
        assert_eq!(refused, Err(Errno::XDEV));
    }
}
