//! The block device below an ext2, ext3 or ext4 mount, whose page cache holds its metadata.

use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use engine::Name;
use engine::schedule::DeviceId;
use rustix::fs::{FileType, Mode, OFlags, ResolveFlags, major, minor};

use super::file::CachedFile;
use super::open::{HANDLE, Resolved};
use super::walk::{self, Place};
use crate::mounts::Mount;

#[derive(Debug)]
pub struct Volume {
    node: PathBuf,
    device: DeviceId,
    points: Vec<Name>,
}

impl Volume {
    /// `mounts` are those of one device.
    pub fn of<'a>(mounts: impl Iterator<Item = &'a Mount>) -> Option<Self> {
        let mounts: Vec<&Mount> = mounts.filter(|mount| mount.is_ext()).collect();
        let first = mounts.first()?;
        let folder = Path::new("/sys/dev/block").join(first.number());
        Some(Self {
            node: Path::new("/dev").join(folder.read_link().ok()?.file_name()?),
            device: first.device,
            points: mounts.iter().map(|mount| mount.point.clone()).collect(),
        })
    }

    /// Opens it for reading, if the node is this very device and the agent may.
    pub fn open(&self) -> Option<CachedFile> {
        let node = rustix::fs::lstat(&self.node).ok()?;
        (FileType::from_raw_mode(node.st_mode) == FileType::BlockDevice
            && node.st_rdev == self.device.0)
            .then_some(())?;
        let flags = OFlags::RDONLY | OFlags::NOATIME | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let file = CachedFile::new(
            rustix::fs::open(&self.node, flags, Mode::empty()).ok()?,
            false,
        );
        file.forgo_readahead();
        Some(file)
    }

    /// Opens a folder that it is mounted on, and that no other file system covers.
    pub(super) fn open_mount(&self) -> Option<OwnedFd> {
        self.points.iter().find_map(|point| {
            let top = walk::cached(point).ok()?;
            (Place::of(&top).ok()?.device == self.device).then_some(())?;
            Resolved::new(top).ok()?.reopen(FileType::Directory)
        })
    }
}

/// The sysfs folder of the block device at `node`. The look-up never leaves the file system of
/// `/dev`, which is in memory, so it never waits.
pub fn folder_of_node(node: &Name) -> Option<PathBuf> {
    let name = node.as_bytes().strip_prefix(b"/dev/")?;
    let all = rustix::fs::open("/dev", HANDLE, Mode::empty()).ok()?;
    let rules = ResolveFlags::BENEATH | ResolveFlags::NO_XDEV;
    let node = rustix::fs::openat2(all, name, HANDLE, Mode::empty(), rules).ok()?;
    let node = rustix::fs::fstat(node).ok()?;
    let (major, minor) = (major(node.st_rdev), minor(node.st_rdev));
    (FileType::from_raw_mode(node.st_mode) == FileType::BlockDevice)
        .then(|| format!("/sys/dev/block/{major}:{minor}").into())
}
