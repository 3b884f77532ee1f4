//! What the kernel says about the mount and the device under a path.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use engine::PAGE_BYTES;
use engine::profile::Profile;
use rustix::fs::{AtFlags, CWD, StatxFlags, major, minor};

use super::error::{Error, unreachable_path};

/// File systems that live in memory or make their files up.
const WITHOUT_DEVICE: [&str; 12] = [
    "tmpfs",
    "ramfs",
    "devtmpfs",
    "devpts",
    "proc",
    "sysfs",
    "cgroup",
    "cgroup2",
    "debugfs",
    "tracefs",
    "bpf",
    "hugetlbfs",
];

#[derive(Debug)]
pub struct Place {
    /// The path that was given, resolved.
    pub path: PathBuf,
    /// None if `path` is a block device.
    pub mount_point: Option<PathBuf>,
    /// The block device, if there is one.
    pub(super) node: Option<PathBuf>,
    /// The file in sysfs that holds the readahead size in KiB.
    pub readahead_setting: Option<PathBuf>,
    queue: Option<PathBuf>,
}

impl Place {
    pub fn of(given: &Path) -> Result<Self, Error> {
        let path = given.canonicalize().map_err(unreachable_path(given))?;
        let metadata = path.metadata().map_err(unreachable_path(given))?;
        let (mount_point, node) = if is_block_device(&path) {
            (None, Some(path.clone()))
        } else {
            let (kind, source) = mounted(&path).unwrap_or_default();
            let is_special = !metadata.is_dir() && !metadata.is_file();
            if is_special || WITHOUT_DEVICE.contains(&kind.as_str()) {
                return Err(Error::NoDevice(given.into()));
            }
            let mount = mount_of(&path);
            let on_it = path.ancestors().take_while(|up| mount_of(up) == mount);
            let node = Some(source).filter(|node| node.is_absolute() && is_block_device(node));
            (on_it.last().map(Path::to_owned), node)
        };
        let number = |device: u64| format!("{}:{}", major(device), minor(device));
        let device = node.as_ref().and_then(|node| node.metadata().ok());
        let device = number(device.map_or(metadata.dev(), |node| node.rdev()));
        // A partition has its queue in the folder above.
        let queue = ["queue", "../queue"]
            .into_iter()
            .find_map(|below| fs::canonicalize(format!("/sys/dev/block/{device}/{below}")).ok());
        let own = PathBuf::from(format!("/sys/class/bdi/{}", number(metadata.dev())));
        let readahead_setting = (queue.iter().chain([&own]))
            .map(|folder| folder.join("read_ahead_kb"))
            .find(|setting| setting.exists());
        Ok(Self {
            readahead_setting,
            path,
            mount_point,
            node,
            queue,
        })
    }

    /// A file name for its profile, which no other mount point gets.
    pub fn name(&self) -> String {
        let path = self.mount_point.as_ref().unwrap_or(&self.path);
        let spell = |&byte: &u8| match byte {
            b'/' => "-".to_owned(),
            b'_' | b'0'..=b'9' | b'A'..=b'Z' | b'a'..=b'z' => char::from(byte).to_string(),
            _ => format!("%{byte:02x}"),
        };
        let name: String = path.as_os_str().as_bytes().iter().map(spell).collect();
        format!("root{}", name.trim_end_matches('-'))
    }

    /// What is known without measuring.
    pub(super) fn profile(&self) -> Profile {
        let mut profile = Profile::new(&self.name(), 0.0, 1e9, 1.0);
        profile.mount_point.clone_from(&self.mount_point);
        let limit = |name| number_in(&self.queue.as_ref()?.join(name));
        // Pages of the cache need not be neighbours in memory, so each takes a segment.
        let by_segments = limit("max_segments").map(|count| count * PAGE_BYTES);
        let by_size = limit("max_sectors_kb").map(|kib| kib << 10);
        if let Some(bytes) = by_size.into_iter().chain(by_segments).min() {
            profile.largest_request_bytes = bytes.clamp(PAGE_BYTES, 1 << 30);
        }
        if let Some(kib) = self.readahead_setting.as_deref().and_then(number_in) {
            profile.readahead_bytes = (kib << 10).min(1 << 30);
        }
        profile
    }
}

pub(super) fn is_block_device(path: &Path) -> bool {
    (path.metadata()).is_ok_and(|metadata| metadata.file_type().is_block_device())
}

pub(super) fn mount_of(path: &Path) -> Option<u64> {
    let flags = AtFlags::NO_AUTOMOUNT | AtFlags::SYMLINK_NOFOLLOW;
    let status = rustix::fs::statx(CWD, path, flags, StatxFlags::MNT_ID).ok()?;
    Some(status.stx_mnt_id)
}

/// The type and the source of the mount that holds `path`.
fn mounted(path: &Path) -> Option<(String, PathBuf)> {
    let id = mount_of(path)?;
    let mounts = procfs::process::Process::myself().ok()?.mountinfo().ok()?;
    let mount = mounts.into_iter().find(|mount| mount.mnt_id as u64 == id)?;
    Some((mount.fs_type, mount.mount_source.unwrap_or_default().into()))
}

fn number_in(file: &Path) -> Option<u64> {
    fs::read_to_string(file).ok()?.trim().parse().ok()
}
