//! The metadata that a path walk reads, and which of it is cached.
//!
//! This follows ext4. Searching a folder for the first time takes one request. Inodes come 512 at
//! a time, so a file's number says whether its inode is cached. For inodes whose numbers a trace
//! lacks it goes by an average: the more folders are cached, the fewer need an inode read.
//! Metadata is cached apart from data, as in Linux.

use std::collections::BTreeSet;

use engine::Name;
use engine::schedule::Inode;
use foldhash::HashMap;

use super::device::{Device, Request, Ticket};
use super::units::{FileKey, Nanos};

const BLOCK_BYTES: u64 = 4096;
/// The kernel reads the inode tables in windows of this size.
const WINDOW_BYTES: u64 = 128 << 10;
const INODES_PER_WINDOW: u64 = WINDOW_BYTES / 256;
/// A window is read as the blocks before the wanted one, those after it, and at last that one.
const WINDOW_REQUESTS: [u64; 3] = [15 * BLOCK_BYTES, 16 * BLOCK_BYTES, BLOCK_BYTES];
/// Walking into n folders takes this many windows, times the root of n.
const WINDOWS: f64 = 3.0;
/// The same, beside the windows of the numbered files.
const UNNUMBERED_WINDOWS: f64 = 0.5;
/// A failed look-up does not say which name was missing. Of the folders on its way that nothing
/// else has used, one in this many is taken to exist.
const FOLDERS_PER_EXISTING: u64 = 4;
/// The older of two generations is forgotten when the younger has this many entries.
const GENERATION: usize = 1 << 18;

/// How far a walk goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Goal {
    /// To the fact that the last name is not in its folder.
    Absence,
    Inode,
    /// To the entries of the folder that the path names.
    Entries,
}

impl Goal {
    pub fn of(is_listed: bool, is_known_to_exist: bool) -> Self {
        match (is_listed, is_known_to_exist) {
            (true, _) => Self::Entries,
            (false, true) => Self::Inode,
            (false, false) => Self::Absence,
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Route<'a> {
    pub path: &'a [u8],
    pub goal: Goal,
    /// The number of the file that the path names.
    pub inode: Option<u64>,
}

/// The latest request for a folder.
#[derive(Clone, Copy)]
enum Folder {
    Inode(Ticket),
    Entries(Ticket),
}

#[derive(Default)]
pub(super) struct Names {
    /// Whether the trace has inode numbers.
    numbered: bool,
    younger: HashMap<FileKey, Folder>,
    older: HashMap<FileKey, Folder>,
    windows: HashMap<u64, Ticket>,
    folders: u64,
    guessed_windows: u64,
    pub requests: u64,
    pub bytes: u64,
}

/// Who walks, and when.
pub(super) struct Walker<'a> {
    pub device: &'a mut Device,
    pub now: Nanos,
    pub urgent: bool,
}

fn window_of(inode: u64) -> u64 {
    inode.saturating_sub(1) / INODES_PER_WINDOW
}

impl Names {
    pub fn new(numbered: bool) -> Self {
        Self {
            numbered,
            ..Self::default()
        }
    }

    /// Walks as far as the cache goes. Returns the request that the walk is stuck at, if any,
    /// which it submits if nobody has.
    pub fn walk(&mut self, route: Route<'_>, mut walker: Walker<'_>) -> Option<Ticket> {
        if let Some(ticket) = self.walk_folders(route, &mut walker) {
            return Some(ticket);
        }
        self.open_by_inode(route, walker)
    }

    /// The same without the folders.
    pub fn open_by_inode(&mut self, route: Route<'_>, mut walker: Walker<'_>) -> Option<Ticket> {
        let window = window_of(route.inode.filter(|_| self.numbered)?);
        if self.windows.len() >= GENERATION {
            self.windows.clear();
        }
        if !self.windows.contains_key(&window) {
            let ticket = self.read_window(FileKey::of(route.path), &mut walker);
            self.windows.insert(window, ticket);
        }
        Some(self.windows[&window]).filter(|&ticket| !walker.device.is_done(ticket))
    }

    /// Whether a walk would need no request.
    pub fn is_cached(&self, route: Route<'_>, device: &Device) -> bool {
        let folder = memchr::memrchr(b'/', route.path).map(|end| FileKey::of(&route.path[..end]));
        let has_entries = |key: FileKey| {
            let known = self.younger.get(&key).or(self.older.get(&key));
            matches!(known, Some(&Folder::Entries(ticket)) if device.is_done(ticket))
        };
        let has_inode =
            |inode| (self.windows.get(&window_of(inode))).is_some_and(|&it| device.is_done(it));
        folder.is_none_or(has_entries)
            && route.inode.filter(|_| self.numbered).is_none_or(has_inode)
    }

    /// Requests up to `most` windows for the first of `inodes`, neighbours together. Returns a
    /// file for each.
    pub fn read_inode_tables(
        &mut self,
        inodes: &mut impl Iterator<Item = Inode>,
        most: u32,
        largest_bytes: u64,
        mut walker: Walker<'_>,
    ) -> Vec<Name> {
        let mut wanted = BTreeSet::new();
        let is_new = |inode: &Inode| {
            let window = window_of(inode.number.into());
            self.numbered && !self.windows.contains_key(&window) && wanted.insert(window)
        };
        let read_for = inodes
            .filter(is_new)
            .take(most as usize)
            .map(|it| it.path)
            .collect();
        let wanted = Vec::from_iter(wanted);
        let per_request = (largest_bytes / WINDOW_BYTES).max(1) as usize;
        let requests =
            (wanted.chunk_by(|a, b| a + 1 == *b)).flat_map(|run| run.chunks(per_request));
        for windows in requests {
            let bytes = windows.len() as u64 * WINDOW_BYTES;
            let ticket = self.read(FileKey(windows[0]), bytes, &mut walker);
            (self.windows).extend(windows.iter().map(|&window| (window, ticket)));
        }
        read_for
    }

    fn walk_folders(&mut self, route: Route<'_>, walker: &mut Walker<'_>) -> Option<Ticket> {
        let Route { path, goal, .. } = route;
        let end = match goal {
            Goal::Entries => path.len(),
            _ => memchr::memrchr(b'/', path)?,
        };
        let last = self.younger.get(&FileKey::of(&path[..end]));
        if matches!(last, Some(&Folder::Entries(ticket)) if walker.device.is_done(ticket)) {
            return None;
        }
        for end in memchr::memchr_iter(b'/', &path[..end]).chain([end]) {
            let key = FileKey::of(&path[..end]);
            let known = self.younger.get(&key).or(self.older.get(&key)).copied();
            let exists = known.is_some() || end == 0 || key.0.is_multiple_of(FOLDERS_PER_EXISTING);
            if goal == Goal::Absence && !exists {
                return None;
            }
            let folder = self.enter(key, known, walker);
            if self.younger.len() >= GENERATION {
                self.older = std::mem::take(&mut self.younger);
            }
            self.younger.insert(key, folder);
            let (Folder::Inode(ticket) | Folder::Entries(ticket)) = folder;
            if !walker.device.is_done(ticket) {
                return Some(ticket);
            }
        }
        None
    }

    /// Makes the next request that the folder needs, if it is not waiting for one.
    fn enter(&mut self, file: FileKey, known: Option<Folder>, walker: &mut Walker<'_>) -> Folder {
        let needs_inode = match known {
            Some(Folder::Inode(ticket)) if walker.device.is_done(ticket) => false,
            Some(folder) => return folder,
            None => {
                self.folders += 1;
                let factor = if self.numbered {
                    UNNUMBERED_WINDOWS
                } else {
                    WINDOWS
                };
                (self.guessed_windows + 1) as f64 <= factor * (self.folders as f64).sqrt()
            }
        };
        if !needs_inode {
            return Folder::Entries(self.read(file, BLOCK_BYTES, walker));
        }
        self.guessed_windows += 1;
        Folder::Inode(self.read_window(file, walker))
    }

    fn read_window(&mut self, near: FileKey, walker: &mut Walker<'_>) -> Ticket {
        WINDOW_REQUESTS.map(|bytes| self.read(near, bytes, walker))[2]
    }

    fn read(&mut self, file: FileKey, bytes: u64, walker: &mut Walker<'_>) -> Ticket {
        self.requests += 1;
        self.bytes += bytes;
        let request = Request {
            file,
            bytes: 0..bytes,
            urgent: walker.urgent,
        };
        walker.device.submit(walker.now, request)
    }
}
