//! The metadata that a path walk reads, and which of it is cached.
//!
//! A trace does not say where a file system keeps things, so this goes by averages, which were
//! taken from ext4. Searching a folder for the first time takes one request. Inodes come 512 at a
//! time and folders share them, so the more folders are cached, the fewer need an inode read.
//! Metadata is cached apart from data, as in Linux.

use foldhash::HashMap;

use super::device::{Device, Request, Ticket};
use super::units::{FileKey, Nanos};

const BLOCK_BYTES: u64 = 4096;
/// Walking into n folders takes this many inode reads, times the root of n.
const INODE_READS: u64 = 3;
/// An inode read is for one block, and for the readahead before and after it.
const INODE_REQUESTS: [u64; 3] = [BLOCK_BYTES, 15 * BLOCK_BYTES, 16 * BLOCK_BYTES];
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

/// The latest request for a folder.
#[derive(Clone, Copy)]
enum Folder {
    Inode(Ticket),
    Entries(Ticket),
}

#[derive(Default)]
pub(super) struct Names {
    younger: HashMap<FileKey, Folder>,
    older: HashMap<FileKey, Folder>,
    folders: u64,
    inode_reads: u64,
    pub requests: u64,
}

/// Who walks, and when.
pub(super) struct Walker<'a> {
    pub device: &'a mut Device,
    pub now: Nanos,
    pub urgent: bool,
}

impl Names {
    /// Walks `path` as far as the cache goes. Returns the request that the walk is stuck at, if
    /// any, which it submits if nobody has.
    pub fn walk(&mut self, path: &[u8], goal: Goal, mut walker: Walker<'_>) -> Option<Ticket> {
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
            let folder = self.enter(key, known, &mut walker);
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
                (self.inode_reads + 1).pow(2) <= INODE_READS.pow(2) * self.folders
            }
        };
        let mut submit = |bytes| {
            self.requests += 1;
            let request = Request {
                file,
                bytes: 0..bytes,
                urgent: walker.urgent,
            };
            walker.device.submit(walker.now, request)
        };
        if !needs_inode {
            return Folder::Entries(submit(BLOCK_BYTES));
        }
        self.inode_reads += 1;
        Folder::Inode(INODE_REQUESTS.map(submit)[0])
    }
}
