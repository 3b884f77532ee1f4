//! Opening a pack's names below one folder, with no rights but the caller's own.
//!
//! Links are followed as if the folder were the root. It must work in any sandbox, so it can do
//! without `openat2` and without `/proc`.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;

use engine::Name;
use rustix::fs::{Mode, OFlags, ResolveFlags, openat, openat2};
use rustix::io::Errno;

use super::open::{HANDLE, READING, Resolved};
use super::walk::reversed;

/// As in the kernel.
const MAX_LINKS: usize = 40;
const RULES: ResolveFlags = ResolveFlags::IN_ROOT.union(ResolveFlags::NO_MAGICLINKS);

#[derive(Clone, Debug)]
pub struct Root {
    fd: Arc<OwnedFd>,
    /// With links resolved.
    pub(crate) path: Name,
    has_openat2: bool,
}

impl Root {
    pub fn open(folder: &Path) -> io::Result<Self> {
        let fd = rustix::fs::open(folder, HANDLE | OFlags::DIRECTORY, Mode::empty())?;
        let path = folder
            .canonicalize()
            .or_else(|_| std::path::absolute(folder))?;
        Ok(Self {
            has_openat2: openat2(&fd, ".", HANDLE, Mode::empty(), RULES).is_ok(),
            path: path.as_path().into(),
            fd: Arc::new(fd),
        })
    }

    pub fn descriptor(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }

    /// Whether `name` is surely not there. It asks no other mount, which might hang.
    pub fn lacks(&self, name: &Name) -> bool {
        self.has_openat2
            && matches!(
                self.by_kernel(name.as_bytes(), HANDLE, ResolveFlags::NO_XDEV),
                Err(Errno::NOENT | Errno::NOTDIR)
            )
    }

    /// If the answer is not in the kernel's caches, `may_block` is asked, and its refusal gives `AGAIN`.
    pub(super) fn resolve(
        &self,
        path: &[u8],
        may_block: &mut dyn FnMut() -> bool,
    ) -> Result<Resolved, Errno> {
        let cached = match self.has_openat2 {
            true => self.by_kernel(path, HANDLE, ResolveFlags::CACHED),
            false => Err(Errno::AGAIN),
        };
        Resolved::new(match cached {
            Err(Errno::AGAIN | Errno::INVAL) if may_block() => self.open_path(path, HANDLE),
            Err(Errno::INVAL) => Err(Errno::AGAIN),
            answer => answer,
        }?)
    }

    /// Opens what `path` was resolved to, and says whether it is the caller's own.
    pub(super) fn reopen(&self, resolved: &Resolved, path: &[u8]) -> Option<(OwnedFd, bool)> {
        let open = |flags| match resolved.open_as(flags) {
            Err(Errno::NOENT) => self.open_path(path, flags | OFlags::NOCTTY).and_then(|fd| {
                let again = Resolved::new(fd)?;
                let is_same = again.identity() == resolved.identity();
                is_same.then(|| again.into()).ok_or(Errno::STALE)
            }),
            answer => answer,
        };
        match open(READING) {
            Err(Errno::PERM) => Some((open(READING - OFlags::NOATIME).ok()?, false)),
            answer => Some((answer.ok()?, true)),
        }
    }

    fn open_path(&self, path: &[u8], flags: OFlags) -> Result<OwnedFd, Errno> {
        let by_kernel = || self.by_kernel(path, flags, ResolveFlags::empty());
        match self.has_openat2.then(by_kernel) {
            // Any rename on the machine makes the kernel distrust `..`.
            None | Some(Err(Errno::AGAIN)) => self.by_steps(path, flags),
            Some(answer) => answer,
        }
    }

    fn by_kernel(&self, path: &[u8], flags: OFlags, more: ResolveFlags) -> Result<OwnedFd, Errno> {
        openat2(&*self.fd, path, flags, Mode::empty(), RULES | more)
    }

    /// The kernel is given one name at a time, and never `..` or a link to follow.
    fn by_steps(&self, path: &[u8], flags: OFlags) -> Result<OwnedFd, Errno> {
        let (mut names, mut folders, mut links) = (reversed(path), Vec::<OwnedFd>::new(), 0);
        loop {
            let folder = folders.last().unwrap_or(&self.fd);
            let open =
                |name: &[u8], flags| openat(folder, name, flags | OFlags::NOFOLLOW, Mode::empty());
            let Some(name) = names.pop() else {
                return open(b".", flags);
            };
            if name == b".." {
                folders.pop();
                continue;
            }
            match rustix::fs::readlinkat(folder, &name[..], Vec::new()) {
                Ok(_) if links == MAX_LINKS => return Err(Errno::LOOP),
                Ok(target) => {
                    links += 1;
                    if target.as_bytes().starts_with(b"/") {
                        folders.clear();
                    }
                    names.extend(reversed(target.as_bytes()));
                }
                Err(Errno::INVAL) if names.is_empty() => return open(&name, flags),
                Err(Errno::INVAL) => folders.push(open(&name, HANDLE | OFlags::DIRECTORY)?),
                Err(error) => return Err(error),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;
    use crate::testing::tree;

    #[test]
    fn without_openat2_every_name_leads_where_it_does_with_it() {
        let folder = tree(&[("root/a/file", "x"), ("root/file", "y"), ("file", "z")]);
        let outside = folder.path().join("file");
        for (link, target) in [
            ("a/up", "../.."),
            ("a/top", "/"),
            ("a/near", "./file"),
            ("a/loop", "loop"),
            ("a/out", outside.to_str().unwrap()),
            ("b", "a"),
        ] {
            symlink(target, folder.path().join("root").join(link)).unwrap();
        }
        let root = Root::open(&folder.path().join("root")).unwrap();
        assert!(root.has_openat2);
        let names = ["a", "b", "up", "top", "near", "loop", "out", "file", ".."];
        let (mut random, mut found) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..3000 {
            let parts = (0..random.usize(1..5)).map(|_| random.choice(names).unwrap());
            let path: String = parts.map(|name| format!("/{name}")).collect();
            let identity = |fd| Resolved::new(fd).unwrap().identity();
            let expected = root.open_path(path.as_bytes(), HANDLE).map(identity);
            found += usize::from(expected.is_ok());
            assert_eq!(
                root.by_steps(path.as_bytes(), HANDLE).map(identity),
                expected,
                "{path}"
            );
        }
        assert!(found > 200, "{found}");
    }
}
