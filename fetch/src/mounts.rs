//! Which file system a path lies on, found without touching it.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::iter::successors;
use std::os::fd::{AsFd, BorrowedFd};

use engine::Name;
use engine::filter::below;
use engine::schedule::DeviceId;
use rustix::fs::{major, makedev, minor};

use crate::cache::{residency, walk};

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

/// Of the others, these have made-up device numbers and yet no server.
const LOCAL: [&str; 8] = [
    "bcachefs", "btrfs", "ecryptfs", "erofs", "jffs2", "overlay", "rootfs", "ubifs",
];

/// The kernel stacks no more overlays on each other.
const MAX_STACK_DEPTH: usize = 2;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Mount {
    pub id: u64,
    pub point: Name,
    /// The folder of its file system that it shows.
    pub root: Name,
    pub device: DeviceId,
    pub kind: String,
    /// A label, which whoever mounts it may choose freely.
    pub source: Name,
    /// An overlay's folders as whoever mounted it named them: those for data alone, the lower
    /// ones, then the upper.
    pub layers: Vec<Name>,
    /// Whether it stores files compressed, as far as its kind and options tell.
    pub is_compressed: bool,
    /// The only user and group that it answers, as FUSE does without `allow_other`.
    pub mounter: Option<(u32, u32)>,
    /// Whether its client drops a file's pages some seconds after the last close, as SMB's does by
    /// default. A trial cannot wait for that, and the program may hold the file meanwhile.
    pub drops_pages_late: bool,
}

/// Where a file lies in its file system, whichever mounts show it.
#[derive(Debug)]
pub struct Location {
    device: DeviceId,
    path: Vec<u8>,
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

    pub fn is_overlay(&self) -> bool {
        self.kind == "overlay"
    }

    /// Whether its files' pages may belong to other files.
    pub fn is_stacked(&self) -> bool {
        self.is_overlay() || self.is_fuse()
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

    /// Whether a process or another machine answers for it. An unknown kind is taken to have one.
    pub fn has_server(&self) -> bool {
        self.is_fuse()
            || self.is_anonymous() && self.is_fetchable() && !LOCAL.contains(&self.kind.as_str())
    }

    /// Whether only trials can show how to warm it. A sandbox's kernel is a server for all its files.
    pub fn needs_trials(&self) -> bool {
        self.has_server() || self.is_fetchable() && !residency::is_reported()
    }

    /// Whether `path` leads through its point.
    pub fn is_above(&self, path: &Name) -> bool {
        below(path.as_bytes(), self.point.as_bytes()).is_some()
    }

    /// Of the file that it shows at `path`.
    pub fn locate(&self, path: &Name) -> Option<Location> {
        Some(Location {
            device: self.device,
            path: rebase(path.as_bytes(), &self.point, &self.root)?,
        })
    }

    /// The path at which it shows a file, if it does.
    pub fn path_of(&self, file: &Location) -> Option<Name> {
        (file.device == self.device).then_some(())?;
        Some(Name::new(&rebase(&file.path, &self.root, &self.point)?))
    }
}

/// `path` with the folder `to` in place of `from`.
pub(crate) fn rebase(path: &[u8], from: &Name, to: &Name) -> Option<Vec<u8>> {
    Some(match (below(path, from.as_bytes())?, to.as_bytes()) {
        (b"", to) => to.into(),
        (rest, b"/") => [b"/", rest].concat(),
        (rest, to) => [to, b"/", rest].concat(),
    })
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

    /// Whether `mount`, which is one of our own, may wait for a server that never answers. The root
    /// does not count: nothing works while that hangs.
    pub fn may_hang(&self, mount: &Mount) -> bool {
        !self.is_local(mount, MAX_STACK_DEPTH)
    }

    /// A layer's name proves nothing by its text. It may be relative, lead through a link, or be
    /// that of a mount which has since been detached.
    fn is_local(&self, mount: &Mount, depth: usize) -> bool {
        let is_local = |layer: &Name| {
            let found = walk::cached_place(layer).and_then(|it| self.with_id(it.mount));
            found.is_some_and(|it| self.is_local(it, depth - 1))
        };
        match mount.is_overlay() {
            _ if (self.holding(b"/")).is_some_and(|root| root.device == mount.device) => true,
            true => depth > 0 && mount.layers.iter().all(is_local) && !self.lacks_a_server(),
            false => !mount.has_server(),
        }
    }

    /// Whether the machine has a FUSE or NFS file system that is not among these. Each has a backing
    /// device that is named by its number.
    fn lacks_a_server(&self) -> bool {
        let Ok(all) = std::fs::read_dir("/sys/class/bdi") else {
            return true;
        };
        let minor = |name: &str| name.strip_prefix("0:")?.parse().ok();
        let mut minors = all
            .flatten()
            .filter_map(|it| minor(it.file_name().to_str()?));
        minors.any(|minor| self.of(DeviceId(makedev(0, minor))).next().is_none())
    }

    pub fn with_id(&self, id: u64) -> Option<&Mount> {
        self.0.iter().find(|it| it.id == id)
    }

    /// The mounts of one device, the nearest to the root first.
    pub fn of(&self, device: DeviceId) -> impl Iterator<Item = &Mount> {
        (self.0.iter().rev()).filter(move |it| it.device == device.disk())
    }

    pub fn iter(&self) -> impl Iterator<Item = &Mount> {
        self.0.iter()
    }
}

fn parse_line(line: &[u8]) -> Option<Mount> {
    let text = |field: &[u8]| String::from_utf8_lossy(field).into_owned();
    let mut fields = line.split(|&byte| byte == b' ');
    let (id, device) = (text(fields.next()?).parse().ok()?, fields.nth(1)?);
    let (root, point) = (fields.next()?, fields.next()?);
    let (major, minor) = str::from_utf8(device).ok()?.split_once(':')?;
    let mut rest = fields.skip_while(|&field| field != b"-").skip(1);
    let (kind, source) = (text(rest.next()?), unescape(rest.next()?));
    let options = rest.next().unwrap_or_default();
    let compresses = |option: &[u8]| option.starts_with(b"compress") && !option.ends_with(b"=no");
    let option =
        |key: &[u8]| (options.split(|&byte| byte == b',')).find_map(|it| it.strip_prefix(key));
    let number = |key: &[u8]| str::from_utf8(option(key)?).ok()?.parse().ok();
    Some(Mount {
        id,
        root: unescape(root),
        mounter: (number(b"user_id=").zip(number(b"group_id=")))
            .filter(|_| kind.starts_with("fuse") && option(b"allow_other").is_none()),
        drops_pages_late: option(b"cache=") == Some(b"strict"),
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
    let values = |key: &'static [u8]| {
        (options.split(|&byte| byte == b',')).filter_map(move |it| it.strip_prefix(key))
    };
    // In this list, those for data alone come after a double colon.
    let mut listed = values(b"lowerdir=").flat_map(|list| list.split(|&byte| byte == b':'));
    let lower: Vec<&[u8]> = listed.by_ref().take_while(|it| !it.is_empty()).collect();
    let data = (listed.filter(|it| !it.is_empty())).chain(values(b"datadir+="));
    let all = data.chain(lower).chain(values(b"lowerdir+="));
    all.chain(values(b"upperdir=")).map(unescape).collect()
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
    fn a_file_has_a_path_on_each_mount_that_shows_it() {
        let binds = b"6 1 8:1 /srv/a /b rw - ext4 x rw\n7 1 8:1 /srv/ab /c rw - ext4 x rw\n";
        let mounts = Mounts::parse(&[MOUNTINFO, binds].concat());
        let paths = |path: &str| -> Vec<String> {
            let mount = mounts.holding(path.as_bytes()).unwrap();
            let file = mount.locate(&path.into()).unwrap();
            let paths = mounts.iter().filter_map(|it| it.path_of(&file));
            paths.map(|it| it.to_string()).collect()
        };
        assert_eq!(paths("/b/x/y"), ["/b/x/y", "/srv/a/x/y"]);
        assert_eq!(paths("/srv/a"), ["/b", "/srv/a"]);
        assert_eq!(paths("/home/srv/a"), ["/home/srv/a"]);
    }

    #[test]
    fn a_strict_cache_shows_in_the_options() {
        let share = b"6 1 0:41 / /share ro - cifs //a/b ro,vers=3.1.1,cache=strict\n";
        let mounts = Mounts::parse(&[MOUNTINFO, share].concat());
        let drops = |path: &[u8]| mounts.holding(path).unwrap().drops_pages_late;
        assert_eq!([drops(b"/share"), drops(b"/home")], [true, false]);
    }

    #[test]
    fn an_automount_point_is_fetched_from_only_once_it_is_mounted() {
        let mounts = Mounts::parse(MOUNTINFO);
        assert!(!mounts.holding(b"/net/host/file").unwrap().is_fetchable());
        assert!(mounts.holding(b"/home/a").unwrap().is_fetchable());
    }
}
