//! Follows paths through one mount as the kernel would, and notes the blocks that each step reads.

use std::collections::HashMap;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::rc::Rc;

use engine::layout::{Layer, Placement, Span};
use engine::tuning::blocks::FOLDER_PAGES;
use engine::{PageSet, Pages};
use fetch::Below;
use fetch::device::Snapshot;
use fetch::mounts::Mount;
use rustix::fs::{CWD, FileType, Mode, OFlags, ResolveFlags, Stat};
use rustix::io::Errno;

use super::squashfs::{self, Inode};

/// Whom a layout is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// This machine. Only paths that are cached are placed, so that no device is kept from programs.
    Machine,
    /// The machines that start from a snapshot of this one. They also need the chunks of the data.
    Image,
}

/// As many as the kernel follows in one path.
const MAX_LINKS: u32 = 40;

enum Format {
    /// Gives the byte at which an inode lies.
    Ext(Box<dyn Fn(u32) -> Option<u64>>),
    /// By their numbers.
    Squashfs(HashMap<u32, Inode>),
}

/// What stands at a path.
struct Node {
    status: Stat,
    link_target: Option<Vec<u8>>,
    blocks: Inode,
}

pub struct Tree {
    top: OwnedFd,
    layer: Layer,
    format: Format,
    purpose: Purpose,
    /// By their paths from the top, which have no links.
    nodes: HashMap<Vec<u8>, Result<Rc<Node>, Errno>>,
}

impl Tree {
    pub fn of(snapshot: &Snapshot, mount: &Mount, purpose: Purpose) -> Option<Self> {
        (!snapshot.may_hang(snapshot.device(mount)?.id)).then_some(())?;
        let below = Below::of(snapshot, mount.device)?;
        let (point, flags) = (mount.point.as_bytes(), OFlags::DIRECTORY);
        let top = open(CWD, point, flags, rules_for(purpose)).ok()?;
        (rustix::fs::fstat(&top).ok()?.st_dev == mount.device.0).then_some(())?;
        // Data that has not been written yet has no place.
        if purpose == Purpose::Image {
            rustix::fs::syncfs(&top).ok()?;
        }
        Some(Self {
            top,
            layer: below.layer,
            format: match below.layer {
                Layer::Device(_) => Format::Ext(Box::new(below.into_inode_finder()?)),
                Layer::ImageFile(_) => Format::Squashfs(squashfs::inodes(below.file.as_fd())?),
            },
            purpose,
            nodes: HashMap::new(),
        })
    }

    /// A path that leads nowhere, or to another mount, is placed as far as it goes. A link to an
    /// absolute path is followed from the top, which is right where that is a program's root.
    pub fn place(&mut self, path: &[u8]) -> Option<Placement> {
        let mut names = reversed(path);
        let (mut at, mut links): (Vec<Vec<u8>>, _) = (Vec::new(), 0);
        let (mut metadata, mut is_public, mut found) = (PageSet::default(), true, None);
        loop {
            let node = match self.node(at.join(&b'/')) {
                Ok(node) => node,
                // The kernel forgets names that are not there before any other.
                Err(Errno::AGAIN) if !names.is_empty() => return None,
                Err(_) => break,
            };
            metadata.extend(node.blocks.metadata.iter().copied());
            if let Some(target) = node.link_target.as_ref().filter(|_| links < MAX_LINKS) {
                let is_absolute = target.starts_with(b"/");
                at.truncate(if is_absolute { 0 } else { at.len() - 1 });
                names.extend(reversed(target));
                links += 1;
                continue;
            }
            let needed = if names.is_empty() {
                Mode::ROTH
            } else {
                Mode::XOTH
            };
            is_public &= Mode::from_raw_mode(node.status.st_mode).contains(needed);
            match names.pop() {
                Some(name) if name == b".." => drop(at.pop()),
                Some(name) => at.push(name),
                None => {
                    found = Some(node);
                    break;
                }
            }
        }
        Some(Placement {
            layer: self.layer,
            metadata: metadata.runs().into(),
            data: (found.as_ref()).map_or(Vec::new(), |it| it.blocks.data.clone()),
            size: found.map_or(0, |it| it.status.st_size as u64),
            is_public,
        })
    }

    fn node(&mut self, path: Vec<u8>) -> Result<Rc<Node>, Errno> {
        if let Some(known) = self.nodes.get(&path) {
            return known.clone();
        }
        let node = self.look_up(&path).map(Rc::new);
        self.nodes.insert(path, node.clone());
        node
    }

    fn look_up(&self, path: &[u8]) -> Result<Node, Errno> {
        let rules = rules_for(self.purpose) | ResolveFlags::NO_XDEV;
        let path = if path.is_empty() { b"." } else { path };
        let handle = open(self.top.as_fd(), path, OFlags::PATH, rules)?;
        let status = rustix::fs::fstat(&handle)?;
        let (number, kind) = (
            status.st_ino as u32,
            FileType::from_raw_mode(status.st_mode),
        );
        let spans = |flags, pages| {
            let file = open(self.top.as_fd(), path, flags, rules);
            file.map_or(Vec::new(), |it| spans_of(&it, pages))
        };
        let blocks = match &self.format {
            Format::Squashfs(inodes) => inodes.get(&number).cloned().unwrap_or_default(),
            Format::Ext(position) => {
                let all = Pages::covering(0, status.st_size as u64);
                let mut blocks = Inode::default();
                (blocks.metadata).extend(position(number).map(|at| Pages::covering(at, 1)));
                if kind == FileType::Directory {
                    // Of a large one, a look-up reads the index and one block more.
                    let read = if all.end > FOLDER_PAGES { 1 } else { all.end };
                    let entries = spans(OFlags::DIRECTORY, Pages::new(0, read));
                    blocks.metadata.extend(entries.iter().map(|it| it.below));
                } else if kind == FileType::RegularFile && self.purpose == Purpose::Image {
                    blocks.data = spans(OFlags::NONBLOCK | OFlags::NOCTTY, all);
                }
                blocks
            }
        };
        let target = (kind == FileType::Symlink).then(|| rustix::fs::readlinkat(&handle, "", []));
        Ok(Node {
            status,
            link_target: target.transpose()?.map(|it| it.into_bytes()),
            blocks,
        })
    }
}

fn rules_for(purpose: Purpose) -> ResolveFlags {
    match purpose {
        Purpose::Machine => ResolveFlags::NO_SYMLINKS | ResolveFlags::CACHED,
        Purpose::Image => ResolveFlags::NO_SYMLINKS,
    }
}

fn open(
    folder: BorrowedFd<'_>,
    path: &[u8],
    flags: OFlags,
    rules: ResolveFlags,
) -> Result<OwnedFd, Errno> {
    let flags = flags | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    rustix::fs::openat2(folder, path, flags, Mode::empty(), rules)
}

/// The names of `path`, the last first.
fn reversed(path: &[u8]) -> Vec<Vec<u8>> {
    let names = path.rsplit(|&byte| byte == b'/');
    (names
        .filter(|name| !matches!(name, [] | [b'.']))
        .map(Vec::from))
    .collect()
}

/// Where `pages` of `file` lie on its device.
fn spans_of(file: &OwnedFd, mut pages: Pages) -> Vec<Span> {
    let mut spans: Vec<Span> = Vec::new();
    while !pages.is_empty() {
        for extent in Below::extents(file, pages) {
            let held = Pages::covering(extent.offset, extent.length).intersect(pages);
            let skipped = held.byte_range().start.saturating_sub(extent.offset);
            spans.extend((!held.is_empty()).then(|| Span {
                pages: held,
                below: Pages::covering(extent.position + skipped, held.bytes().min(extent.length)),
            }));
        }
        match spans.last().filter(|it| it.pages.end > pages.start) {
            Some(last) => pages.start = last.pages.end,
            None => break,
        }
    }
    spans
}
