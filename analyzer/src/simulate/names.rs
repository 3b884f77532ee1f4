//! The metadata that a path walk reads, and which of it is cached.
//!
//! A trace does not say where a file system keeps things, so this assumes the usual layout: a
//! folder has its entries in one place, and the inodes of those entries together in another.
//! Metadata is cached apart from data, as in Linux.

use foldhash::HashMap;

use super::device::{Device, Request, Ticket};
use super::units::{FileKey, Nanos};

const BLOCK_BYTES: u64 = 4096;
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

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Part {
    Entries(FileKey),
    Inodes(FileKey),
}

#[derive(Default)]
pub(super) struct Names {
    younger: HashMap<Part, Ticket>,
    older: HashMap<Part, Ticket>,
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
        let parent = memchr::memrchr(b'/', path)?;
        let last = match goal {
            Goal::Absence => Part::Entries(FileKey::of(&path[..parent])),
            Goal::Inode => Part::Inodes(FileKey::of(&path[..parent])),
            Goal::Entries => Part::Entries(FileKey::of(path)),
        };
        if (self.younger.get(&last)).is_some_and(|&ticket| walker.device.is_done(ticket)) {
            return None;
        }
        let folders = memchr::memchr_iter(b'/', path).map(|end| FileKey::of(&path[..end]));
        folders
            .flat_map(|folder| [Part::Entries(folder), Part::Inodes(folder)])
            .take_while(|&part| part != last)
            .chain([last])
            .find_map(|part| self.load(part, &mut walker))
    }

    fn load(&mut self, part: Part, walker: &mut Walker<'_>) -> Option<Ticket> {
        if self.younger.len() >= GENERATION {
            self.older = std::mem::take(&mut self.younger);
        }
        let ticket = *self.younger.entry(part).or_insert_with(|| {
            self.older.remove(&part).unwrap_or_else(|| {
                self.requests += 1;
                let (Part::Entries(file) | Part::Inodes(file)) = part;
                let request = Request {
                    file,
                    bytes: 0..BLOCK_BYTES,
                    urgent: walker.urgent,
                };
                walker.device.submit(walker.now, request)
            })
        });
        (!walker.device.is_done(ticket)).then_some(ticket)
    }
}
