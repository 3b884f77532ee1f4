//! Following symbolic links without waiting for a server.
//!
//! On FUSE and network file systems only the kernel's cache is asked, so that a hung or excluded
//! mount gets no request and no automount is triggered.

use std::time::{Duration, Instant};

use foldhash::HashMap;
use rustix::fs::{AtFlags, CWD, FileType, Mode, OFlags, ResolveFlags, StatxFlags};
use rustix::io::Errno;

/// As in the kernel.
const MAX_LINKS: usize = 40;
const MAX_NODES: usize = 1 << 16;
/// Device numbers are given out again after an unmount.
const MOUNTS_LIFE: Duration = Duration::from_secs(1);
/// The beginnings of the file system types that ask a server. Links in `proc` lead elsewhere for
/// each process.
const REMOTE: [&str; 13] = [
    "fuse", "nfs", "cifs", "smb", "9p", "ceph", "afs", "lustre", "virtiofs", "vboxsf", "coda",
    "autofs", "proc",
];

/// What stands at a path without links.
#[derive(Clone, Debug)]
enum Node {
    /// `is_local` holds for all the folders above it too.
    Plain {
        owner: u32,
        is_local: bool,
    },
    Link {
        owner: u32,
        target: Vec<u8>,
    },
    Missing,
    Unknown,
}

/// How far the folders on the way to a name could be followed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Reach {
    Whole,
    /// One of them is not there.
    Missing,
    /// Only a server could tell.
    Unknown,
}

pub(super) struct Walk {
    /// With all the links resolved that could be.
    pub path: Vec<u8>,
    pub reach: Reach,
    /// Whether it ended early, at a spelling that the caller was looking for.
    pub is_found: bool,
    /// Of the links that were followed.
    owners: Vec<u32>,
}

#[derive(Debug, Default)]
pub(super) struct Links {
    nodes: HashMap<Vec<u8>, Node>,
    /// Whether each device is local, and when that was read.
    devices: HashMap<(u32, u32), bool>,
    devices_read: Option<Instant>,
}

impl Links {
    /// Looks at the files anew from here on.
    pub fn refresh(&mut self) {
        self.nodes.clear();
    }

    /// Resolves the absolute `path` link by link, until `wanted` accepts a spelling of it. Its
    /// first `root` bytes are what absolute links start from.
    pub fn walk(&mut self, path: &[u8], root: usize, wanted: impl Fn(&[u8]) -> bool) -> Walk {
        let mut walk = Walk {
            path: path.into(),
            reach: Reach::Whole,
            is_found: wanted(path),
            owners: Vec::new(),
        };
        let mut done = root;
        while !walk.is_found && walk.path.get(done) == Some(&b'/') {
            let path = &mut walk.path;
            let length = path[done + 1..]
                .iter()
                .take_while(|&&it| it != b'/')
                .count();
            let end = done + 1 + length;
            let is_last = end == path.len();
            let (from, replacement) = match &path[done + 1..end] {
                b"" | b"." => (done, Vec::new()),
                b".." => {
                    let parent = path[..done].iter().rposition(|&byte| byte == b'/');
                    (parent.unwrap_or(0).max(root), Vec::new())
                }
                _ if walk.reach != Reach::Whole => {
                    done = end;
                    continue;
                }
                _ => match self.node(&path[..end], !is_last) {
                    Node::Link { owner, target } if walk.owners.len() < MAX_LINKS => {
                        walk.owners.push(owner);
                        match target.starts_with(b"/") {
                            true => (root, target),
                            false => (done, [b"/", &target[..]].concat()),
                        }
                    }
                    node => {
                        walk.reach = match node {
                            Node::Unknown if !is_last => Reach::Unknown,
                            Node::Missing | Node::Link { .. } if !is_last => Reach::Missing,
                            _ => Reach::Whole,
                        };
                        done = end;
                        continue;
                    }
                },
            };
            path.splice(from..end, replacement);
            (done, walk.is_found) = (from, wanted(path));
        }
        walk
    }

    /// Where `path` leads through links. Only root's links count, and those to their owner's own
    /// files: nobody can have another's files excluded by linking to them.
    pub fn target(&mut self, path: &[u8]) -> Option<Vec<u8>> {
        let walk = self.walk(&[path, b"/."].concat(), 0, |_| false);
        let Node::Plain { owner, .. } = self.node(&walk.path, false) else {
            return None;
        };
        let is_fair = walk.owners.iter().all(|&it| it == 0 || it == owner);
        (!walk.owners.is_empty() && is_fair && !walk.path.is_empty()).then_some(walk.path)
    }

    /// Whether `path` is there, and is no link itself.
    pub fn is_plain(&mut self, path: &[u8]) -> bool {
        let slash = path.iter().rposition(|&byte| byte == b'/').unwrap_or(0);
        let folder = self.walk(&[&path[..slash], b"/."].concat(), 0, |_| false);
        let path = [&folder.path, &path[slash..]].concat();
        matches!(self.node(&path, true), Node::Plain { .. })
    }

    /// Whether the folder `path` can be listed without asking a server.
    pub fn is_local(&mut self, path: &[u8]) -> bool {
        let walk = self.walk(&[path, b"/."].concat(), 0, |_| false);
        matches!(
            self.node(&walk.path, false),
            Node::Plain { is_local: true, .. }
        )
    }

    /// Only for a folder may this wait for a local disk. The files of a trace are too many.
    fn node(&mut self, path: &[u8], may_wait: bool) -> Node {
        if let Some(known) = self.nodes.get(path) {
            return known.clone();
        }
        let Some(slash) = path.iter().rposition(|&byte| byte == b'/') else {
            return Node::Plain {
                owner: 0,
                is_local: true,
            };
        };
        let is_local = match self.node(&path[..slash], may_wait) {
            Node::Plain { is_local, .. } => is_local,
            Node::Missing => return Node::Missing,
            _ => return Node::Unknown,
        };
        let node = match self.look_up(path, is_local, may_wait) {
            Ok(node) => node,
            Err(Errno::NOENT | Errno::NOTDIR | Errno::NAMETOOLONG) => Node::Missing,
            Err(_) if may_wait => Node::Unknown,
            Err(_) => return Node::Unknown,
        };
        if self.nodes.len() >= MAX_NODES {
            self.refresh();
        }
        self.nodes.insert(path.into(), node.clone());
        node
    }

    fn look_up(&mut self, path: &[u8], in_local: bool, may_wait: bool) -> Result<Node, Errno> {
        let mut rules = ResolveFlags::NO_SYMLINKS;
        rules.set(ResolveFlags::CACHED, !(in_local && may_wait));
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let fd = rustix::fs::openat2(CWD, path, flags, Mode::empty(), rules)?;
        let from_cache = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
        let status = rustix::fs::statx(&fd, "", from_cache, StatxFlags::TYPE | StatxFlags::UID)?;
        let owner = status.stx_uid;
        Ok(match FileType::from_raw_mode(status.stx_mode.into()) {
            FileType::Symlink if in_local => Node::Link {
                owner,
                target: rustix::fs::readlinkat(&fd, "", Vec::new())?.into_bytes(),
            },
            FileType::Symlink => Node::Unknown,
            _ => Node::Plain {
                owner,
                is_local: in_local
                    && self.is_local_device(status.stx_dev_major, status.stx_dev_minor),
            },
        })
    }

    fn is_local_device(&mut self, major: u32, minor: u32) -> bool {
        // Only a file system without a block device can be remote.
        if major != 0 {
            return true;
        }
        if self
            .devices_read
            .is_none_or(|at| at.elapsed() > MOUNTS_LIFE)
        {
            (self.devices, self.devices_read) = (HashMap::default(), Some(Instant::now()));
        }
        *self.devices.entry((major, minor)).or_insert_with(|| {
            let mounts = procfs::process::Process::myself().and_then(|it| it.mountinfo());
            let device = format!("{major}:{minor}");
            // Nothing works while the root hangs, so that may be waited for.
            mounts.is_ok_and(|mounts| {
                let own: Vec<_> = mounts.iter().filter(|it| it.majmin == device).collect();
                let is_remote = |kind: &str| REMOTE.iter().any(|it| kind.starts_with(it));
                own.iter().any(|it| it.mount_point.as_os_str() == "/")
                    || !own.iter().any(|it| is_remote(&it.fs_type))
            })
        })
    }
}
