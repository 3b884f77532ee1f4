//! What the folder that is being packed says of a name.

use std::cell::RefCell;
use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use engine::Name;
use engine::pack::Found;
use rustix::fs::{Mode, OFlags, ResolveFlags};
use rustix::io::Errno;

/// Looks names up below `root`, which need not exist.
pub fn finder(root: &Path) -> impl Fn(&[u8]) -> Found + use<> {
    let path = root.canonicalize().ok().filter(|it| it.is_dir());
    let root = path.and_then(|path| {
        Some(Root {
            folder: File::open(&path).ok()?,
            path,
            parents: RefCell::default(),
        })
    });
    move |name| match &root {
        Some(root) => root.find(Path::new(OsStr::from_bytes(&name[1..]))),
        None => Found::Nowhere,
    }
}

/// A handle of what `name` leads to, with links followed as if `folder` were the root.
pub fn open_in_root(folder: impl AsFd, name: &Path) -> Result<OwnedFd, Errno> {
    let (flags, rules) = (OFlags::PATH | OFlags::CLOEXEC, ResolveFlags::IN_ROOT);
    loop {
        // A rename anywhere on the machine makes the kernel give up on a path with `..`.
        match rustix::fs::openat2(&folder, name, flags, Mode::empty(), rules) {
            Err(Errno::AGAIN) => {}
            found => return found,
        }
    }
}

struct Root {
    folder: File,
    path: PathBuf,
    /// Where the folders of earlier names have led.
    parents: RefCell<HashMap<PathBuf, Option<PathBuf>>>,
}

impl Root {
    fn find(&self, name: &Path) -> Found {
        let (parent, mut parents) = (name.parent().unwrap_or(name), self.parents.borrow_mut());
        let known = parents.entry(parent.into());
        let Some(real_parent) = known.or_insert_with(|| self.resolve(parent)) else {
            return match self.path.join(parent).is_symlink() {
                true => Found::Outside,
                false => Found::Nowhere,
            };
        };
        let entry = real_parent.join(name.file_name().unwrap_or_default());
        let target = match self.path.join(&entry).symlink_metadata() {
            Ok(status) if status.is_symlink() => self.resolve(&entry).unwrap_or(entry),
            Ok(_) => entry,
            Err(_) => return Found::Nowhere,
        };
        Found::Inside(Name::new(&[b"/", target.as_os_str().as_bytes()].concat()))
    }

    /// An absolute link may be meant for this machine, or for an image whose root this is.
    fn resolve(&self, name: &Path) -> Option<PathBuf> {
        let in_image = || {
            let file = open_in_root(&self.folder, &Path::new(".").join(name)).ok()?;
            fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd())).ok()
        };
        // For a final slash the C library makes a call that older seccomp profiles refuse.
        let here = self
            .path
            .join(name)
            .components()
            .as_path()
            .canonicalize()
            .ok();
        let path = here
            .filter(|it| it.starts_with(&self.path))
            .or_else(in_image)?;
        Some(path.strip_prefix(&self.path).ok()?.into())
    }
}
