//! Following symbolic links without waiting for a server.
//!
//! On FUSE and network file systems only the kernel's cache is asked, so that a hung or excluded
//! mount gets no request and no automount is triggered.

use std::ffi::OsString;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use fetch::Follow;
use foldhash::HashMap;
use rustix::fs::{AtFlags, FileType, StatxFlags};
use rustix::io::Errno;

use super::mounts::OwnMounts;

/// As in the kernel.
const MAX_LINKS: usize = 40;
const MAX_NODES: usize = 1 << 16;
/// How long [`unless_hung`] waits.
const SERVER_WAIT: Duration = Duration::from_secs(1);

/// Runs `resolve`, which looks the absolute `path` up, unless a server on the way does not answer.
pub fn unless_hung<T: Send + 'static>(
    path: &Path,
    resolve: impl FnOnce() -> T + Send + 'static,
) -> Option<T> {
    match Links::default()
        .resolve(path.as_os_str().as_bytes())
        .is_local
    {
        true => Some(resolve()),
        false => fetch::within(SERVER_WAIT, resolve),
    }
}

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
    /// Whether all that it passed is known to need no server.
    is_local: bool,
    /// Of the links that were followed.
    owners: Vec<u32>,
}

#[derive(Debug, Default)]
pub(super) struct Links {
    nodes: HashMap<Vec<u8>, Node>,
    mounts: OwnMounts,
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
            is_local: true,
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
                        walk.is_local &= !matches!(
                            node,
                            Node::Unknown
                                | Node::Plain {
                                    is_local: false,
                                    ..
                                }
                        );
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

    /// Resolves all of the absolute `path`, as far as it exists and needs no server.
    pub fn resolve(&mut self, path: &[u8]) -> Walk {
        self.walk(&[path, b"/."].concat(), 0, |_| false)
    }

    /// Where `path` leads through links. Only root's links count, and those to their owner's own
    /// files: nobody can have another's files excluded by linking to them.
    pub fn target(&mut self, path: &[u8]) -> Option<Vec<u8>> {
        let walk = self.resolve(path);
        let Node::Plain { owner, .. } = self.node(&walk.path, false) else {
            return None;
        };
        let is_fair = walk.owners.iter().all(|&it| it == 0 || it == owner);
        (!walk.owners.is_empty() && is_fair && !walk.path.is_empty()).then_some(walk.path)
    }

    /// Whether `path` is there, and is no link itself.
    pub fn is_plain(&mut self, path: &[u8]) -> bool {
        let slash = path.iter().rposition(|&byte| byte == b'/').unwrap_or(0);
        let folder = self.resolve(&path[..slash]);
        let path = [&folder.path, &path[slash..]].concat();
        matches!(self.node(&path, true), Node::Plain { .. })
    }

    /// The names in the folder `path`, if it can be listed without asking a server.
    pub fn list(&mut self, path: &[u8]) -> Vec<OsString> {
        let real = [&self.resolve(path).path[..], b"/"].concat();
        let Ok((folder, true)) = self.find(&real, true) else {
            return Vec::new();
        };
        let entries = std::fs::read_dir(format!("/proc/self/fd/{}", folder.as_raw_fd()));
        let entries = entries.into_iter().flatten().flatten();
        entries.map(|it| it.file_name()).collect()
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
        let (fd, is_local) = self.find(path, in_local && may_wait)?;
        let is_local = in_local && is_local;
        let from_cache = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
        let status = rustix::fs::statx(&fd, "", from_cache, StatxFlags::TYPE | StatxFlags::UID)?;
        let owner = status.stx_uid;
        Ok(match FileType::from_raw_mode(status.stx_mode.into()) {
            FileType::Symlink if is_local => Node::Link {
                owner,
                target: rustix::fs::readlinkat(&fd, "", Vec::new())?.into_bytes(),
            },
            FileType::Symlink => Node::Unknown,
            _ => Node::Plain { owner, is_local },
        })
    }

    /// A handle of what stands at `path`, and whether that is on a local mount.
    fn find(&mut self, path: &[u8], may_wait: bool) -> Result<(OwnedFd, bool), Errno> {
        let mut walk = fetch::Walk {
            root: None,
            follow: Follow::Nobodys,
            may_enter: &mut |place| self.mounts.is_local(place),
            may_block: &mut || may_wait,
        };
        let (fd, place) = walk.resolve(path)?;
        Ok((fd, self.mounts.is_local(place)))
    }
}
