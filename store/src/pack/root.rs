//! What the folder that is being packed says of a name.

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
    let root = root.canonicalize().ok().filter(|it| it.is_dir());
    let root = root.and_then(|path| Some((File::open(&path).ok()?, path)));
    move |name| match &root {
        Some((folder, root)) => find(folder, root, Path::new(OsStr::from_bytes(&name[1..]))),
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

fn find(folder: &File, root: &Path, name: &Path) -> Found {
    // An absolute link may be meant for this machine, or for an image whose root this is.
    let in_image = |name: &Path| {
        let file = open_in_root(folder, &Path::new(".").join(name)).ok()?;
        fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd())).ok()
    };
    let resolve = |name: &Path| -> Option<PathBuf> {
        // For a final slash the C library makes a call that older seccomp profiles refuse.
        let here = root.join(name).components().as_path().canonicalize().ok();
        let path = here
            .filter(|it| it.starts_with(root))
            .or_else(|| in_image(name))?;
        Some(path.strip_prefix(root).ok()?.into())
    };
    let parent = name.parent().unwrap_or(name);
    let Some(real_parent) = resolve(parent) else {
        return match root.join(parent).is_symlink() {
            true => Found::Outside,
            false => Found::Nowhere,
        };
    };
    let entry = real_parent.join(name.file_name().unwrap_or_default());
    let target = match root.join(&entry).symlink_metadata() {
        Ok(status) if status.is_symlink() => resolve(&entry).unwrap_or(entry),
        Ok(_) => entry,
        Err(_) => return Found::Nowhere,
    };
    Found::Inside(Name::new(&[b"/", target.as_os_str().as_bytes()].concat()))
}
