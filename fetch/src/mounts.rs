//! Which file system a path lies on, found without touching it.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::iter::successors;
use std::os::fd::{AsFd, BorrowedFd};

use engine::Name;
use engine::filter::below;
use engine::schedule::DeviceId;
use rustix::fs::{major, makedev, minor};

/// File systems that have no device to wait for; `autofs`, where a look-up mounts something; and
/// `zfs`, which reads past the page cache.
const UNFETCHABLE: [&str; 19] = [
    "autofs",
    "binfmt_misc",
    "bpf",
    "cgroup",
    "cgroup2",
    "configfs",
    "debugfs",
    "devpts",
    "devtmpfs",
    "efivarfs",
    "hugetlbfs",
    "mqueue",
    "proc",
    "ramfs",
    "securityfs",
    "sysfs",
    "tmpfs",
    "tracefs",
    "zfs",
];

/// The kernel stacks no more overlays on each other.
const MAX_STACK_DEPTH: usize = 2;

#[derive(Debug, PartialEq)]
pub struct Mount {
    pub point: Name,
    pub device: DeviceId,
    pub kind: String,
    pub source: Name,
    /// An overlay's folders as whoever mounted it named them: the lower ones, then the upper.
    pub layers: Vec<Name>,
    /// Whether it stores files compressed, as far as its kind and options tell.
    pub is_compressed: bool,
    /// The only user and group that it answers, as FUSE does without `allow_other`.
    pub mounter: Option<(u32, u32)>,
}

impl Mount {
    /// Its device's number, as `major:minor`.
    pub fn number(&self) -> String {
        format!("{}:{}", major(self.device.0), minor(self.device.0))
    }

    /// Whether that number is made up by the kernel, and not a block device's.
    pub fn is_anonymous(&self) -> bool {
        major(self.device.0) == 0
    }

    pub fn is_ext(&self) -> bool {
        ["ext2", "ext3", "ext4"].contains(&self.kind.as_str())
    }

    /// Whether its files' pages may belong to other files.
    pub fn is_stacked(&self) -> bool {
        self.kind == "overlay" || self.is_fuse()
    }

    /// Whether a prefetch reads one block after the other, and returns only when it has them all.
    pub fn reads_synchronously(&self) -> bool {
        self.kind == "squashfs"
    }

    pub fn is_fetchable(&self) -> bool {
        !UNFETCHABLE.contains(&self.kind.as_str())
    }

    /// Whether an ordinary process answers for it, and may never do so.
    pub fn is_fuse(&self) -> bool {
        self.kind.starts_with("fuse")
    }
}

/// The mounts at one moment, the deepest first.
#[derive(Debug, Default)]
pub struct Mounts(Vec<Mount>);

impl Mounts {
    pub(crate) fn parse(mountinfo: &[u8]) -> Self {
        // Of two mounts on one point, the later hides the earlier.
        let mut mounts: Vec<Mount> = mountinfo
            .rsplit(|&byte| byte == b'\n')
            .filter_map(parse_line)
            .collect();
        mounts.sort_by_key(|mount| std::cmp::Reverse(mount.point.as_bytes().len()));
        Self(mounts)
    }

    /// The mount that holds the absolute `path`, if no symbolic link leads elsewhere.
    pub fn holding(&self, path: &[u8]) -> Option<&Mount> {
        self.0
            .iter()
            .find(|mount| below(path, mount.point.as_bytes()).is_some())
    }

    /// Of these mounts, the one that most of `mount`'s data comes from. `mount` may be another
    /// namespace's. An overlay is as slow as a FUSE layer if it has one, or else as its first.
    pub fn below(&self, mount: &Mount) -> Option<&Mount> {
        let lower = successors(self.layer_below(mount), |it| self.layer_below(it));
        (lower.take(MAX_STACK_DEPTH).last()).or_else(|| self.of(mount.device).next())
    }

    fn layer_below(&self, mount: &Mount) -> Option<&Mount> {
        let layers = || (mount.layers.iter()).filter_map(|it| self.holding(it.as_bytes()));
        let fuse = layers().find(|it| it.is_fuse());
        fuse.or_else(|| layers().find(|it| it.is_fetchable()))
    }

    /// The mounts of one device, the nearest to the root first.
    pub fn of(&self, device: DeviceId) -> impl Iterator<Item = &Mount> {
        self.0.iter().rev().filter(move |it| it.device == device)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Mount> {
        self.0.iter()
    }
}

fn parse_line(line: &[u8]) -> Option<Mount> {
    let text = |field: &[u8]| String::from_utf8_lossy(field).into_owned();
    let mut fields = line.split(|&byte| byte == b' ');
    let (device, point) = (fields.nth(2)?, fields.nth(1)?);
    let (major, minor) = str::from_utf8(device).ok()?.split_once(':')?;
    let mut rest = fields.skip_while(|&field| field != b"-").skip(1);
    let (kind, source) = (text(rest.next()?), unescape(rest.next()?));
    let options = rest.next().unwrap_or_default();
    let compresses = |option: &[u8]| option.starts_with(b"compress") && !option.ends_with(b"=no");
    let option =
        |key: &[u8]| (options.split(|&byte| byte == b',')).find_map(|it| it.strip_prefix(key));
    let id = |key: &[u8]| str::from_utf8(option(key)?).ok()?.parse().ok();
    Some(Mount {
        mounter: (id(b"user_id=").zip(id(b"group_id=")))
            .filter(|_| kind.starts_with("fuse") && option(b"allow_other").is_none()),
        is_compressed: kind == "squashfs"
            || kind == "btrfs" && options.split(|&byte| byte == b',').any(compresses),
        point: unescape(point),
        device: DeviceId(makedev(major.parse().ok()?, minor.parse().ok()?)),
        kind,
        source,
        layers: layers(options),
    })
}

fn layers(options: &[u8]) -> Vec<Name> {
    let keys: [&[u8]; 3] = [b"lowerdir=", b"lowerdir+=", b"upperdir="];
    let options = options.split(|&byte| byte == b',');
    let lists = options.filter_map(|option| keys.iter().find_map(|key| option.strip_prefix(*key)));
    let folders = lists.flat_map(|list| list.split(|&byte| byte == b':'));
    folders.map(unescape).collect()
}

/// The kernel writes white space and backslashes as three octal digits.
fn unescape(field: &[u8]) -> Name {
    let mut parts = field.split(|&byte| byte == b'\\');
    let mut bytes = parts.next().unwrap_or_default().to_vec();
    for (digits, rest) in parts.filter_map(<[u8]>::split_first_chunk::<3>) {
        bytes.push(digits.iter().fold(0, |value, digit| value << 3 | digit & 7));
        bytes.extend(rest);
    }
    Name::new(&bytes)
}

/// The kernel's list of mounts. It polls as urgent when the list has changed.
#[derive(Debug)]
pub struct MountTable(File);

impl MountTable {
    pub fn open() -> io::Result<Self> {
        File::open("/proc/self/mountinfo").map(Self)
    }

    /// That of another process, with the points as it sees them.
    pub fn of(pid: u32) -> io::Result<Self> {
        File::open(format!("/proc/{pid}/mountinfo")).map(Self)
    }

    pub fn read(&mut self) -> io::Result<Mounts> {
        let mut text = Vec::new();
        self.0.rewind()?;
        self.0.read_to_end(&mut text)?;
        Ok(Mounts::parse(&text))
    }
}

impl AsFd for MountTable {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MOUNTINFO: &[u8] = b"1 0 8:1 / / rw shared:1 - ext4 /dev/sda1 rw\n\
        2 1 0:30 / /net rw - autofs systemd-1 rw\n\
        3 1 0:31 / /home rw - autofs systemd-1 rw\n\
        4 3 0:40 / /home rw shared:2 master:3 - nfs4 server:/home rw\n\
        5 1 7:0 / /mnt/my\\040disk\xff rw - xfs /dev/loop0 rw\n";

    #[test]
    fn a_path_belongs_to_the_deepest_and_latest_mount() {
        let mounts = Mounts::parse(MOUNTINFO);
        let kind = |path: &[u8]| mounts.holding(path).map(|mount| mount.kind.as_str());
        assert_eq!(kind(b"/home/a"), Some("nfs4"));
        assert_eq!(kind(b"/homely"), Some("ext4"));
        assert_eq!(kind(b"/mnt/my disk\xff/a"), Some("xfs"));
        assert_eq!(kind(b"relative"), None);
    }

    #[test]
    fn an_automount_point_is_fetched_from_only_once_it_is_mounted() {
        let mounts = Mounts::parse(MOUNTINFO);
        assert!(!mounts.holding(b"/net/host/file").unwrap().is_fetchable());
        assert!(mounts.holding(b"/home/a").unwrap().is_fetchable());
    }
}
