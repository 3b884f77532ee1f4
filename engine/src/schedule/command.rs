//! What the engine asks of whoever does the I/O, and what comes back.
//!
//! `H` is the executor's handle of an open file. The engine only keeps and returns handles, and
//! never drops the last of one, since closing a file can block.

use std::time::Duration;

use super::cost::Device;
use super::way::{Trial, Way};
use crate::layout::Layer;
use crate::listing::Listing;
use crate::table::{File, Version};
use crate::user::View;
use crate::{Name, PageSet, Pages};

/// Names a command among those of its queue.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Ticket(pub u64);

#[derive(Debug)]
pub struct Command<H> {
    pub ticket: Ticket,
    pub operation: Operation<H>,
}

#[derive(Debug)]
pub enum Operation<H> {
    /// Completes as [`Completion::Opened`].
    Open(Open),
    /// Starts reading the windows of the inode tables that hold the first of `inodes`, where their
    /// paths are not cached. Completes as [`Completion::InodeTablesRead`].
    ReadInodeTables {
        inodes: Vec<Inode>,
        most_windows: u32,
        largest: u32,
    },
    /// Starts reading pages of the layer below. Completes as [`Completion::BlocksRead`].
    ReadBlocks(BlockRead),
    /// Makes one request of each list of parts, less what has been cached meanwhile, and with
    /// the gaps between their positions. Completes as [`Completion::Issued`], then as
    /// [`Completion::Read`], or as [`Completion::Done`] if its time says nothing of the device.
    Read(Vec<Vec<Part<H>>>),
    /// Drops pages from the cache. Completes as [`Completion::Done`].
    Release(Vec<Part<H>>),
    /// Completes as [`Completion::Done`].
    Close(Vec<H>),
}

/// Pages of a layer, for files in order of need.
#[derive(Debug)]
pub struct BlockRead {
    /// Nothing is read if the device has another.
    pub layer: Layer,
    /// Those of a device are left out for a path that is cached.
    pub blocks: Vec<(Name, Vec<Pages>)>,
    /// One page in each chunk of a volume that may not have been downloaded yet.
    pub touches: Vec<(Name, Pages)>,
    /// Blocks that are at most so many pages apart make one request.
    pub widest_gap: u32,
}

/// The requests that were made, each with the first file that needs it, and how long the first
/// took of an image file. There is nothing if the layer is another, or may not be read.
pub type BlocksRead = Option<(Vec<(Name, Pages)>, Option<Duration>)>;

/// Looks a file up, and finds out which of `pages` are missing.
#[derive(Debug)]
pub struct Open {
    pub file: File,
    pub view: View,
    pub lookup: Lookup,
    /// Whether to read its entries, if it is a folder.
    pub list: bool,
    /// What to report, as [`Completion::Answered`].
    pub inquiry: Option<Inquiry>,
    pub pages: PageSet,
    /// Whether to find out where the missing pages lie on the device.
    pub with_extents: bool,
    /// Whether to make a [`Trial`] with the first of them.
    pub is_trial: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Inquiry {
    /// Those of a folder, unless it is larger than so many bytes.
    Entries(u64),
    /// Follows a link at the path's end, as a library's name is.
    Linkage,
}

#[derive(Debug)]
pub enum Answer {
    /// There is no listing of a folder that was too large.
    Entries(Name, Option<Box<Listing>>),
    Linkage(Linkage),
}

/// What an ELF file's headers say.
#[derive(Debug)]
pub struct Linkage {
    pub path: Name,
    /// What the dynamic linker reads.
    pub pages: PageSet,
    /// The file names of its libraries, and its own folders to search for them.
    pub needed: Vec<Name>,
    pub run_path: Vec<Name>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lookup {
    /// By its path, if that needs no device.
    Cached,
    Path,
    /// By its inode number, with no folder read. Its size and time must be the learned ones.
    Inode,
}

#[derive(Clone, Debug)]
pub struct Inode {
    pub path: Name,
    pub number: u32,
}

/// A file's device and inode numbers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Identity {
    pub device: u64,
    pub inode: u64,
}

/// Pages of a file that has been opened.
#[derive(Debug)]
pub struct Part<H> {
    pub path: Name,
    pub view: View,
    pub identity: Identity,
    /// Without one the file is opened again, and must have the same identity.
    pub handle: Option<H>,
    pub pages: Pages,
    /// The byte on the device at which they begin.
    pub position: Option<u64>,
    pub way: Way,
}

#[derive(Debug)]
pub enum Completion<H> {
    Opened(Result<Found<H>, Failure>, OpenCost),
    /// Comes before [`Self::Opened`].
    Answered(Answer),
    InodeTablesRead {
        /// The inodes that were not got to.
        rest: Vec<Inode>,
        /// For each window, the file that it was read for.
        read_for: Vec<Name>,
    },
    BlocksRead(BlocksRead),
    /// Must be reported before the requests are made, so that no use of their pages comes first.
    Issued {
        /// For each part, the pages that were still missing.
        pages: Vec<Vec<Pages>>,
        /// What is read of the gaps between parts.
        gap_bytes: u64,
    },
    /// How long the first request took to arrive, and all of them.
    Read {
        first: Duration,
        all: Duration,
    },
    Done,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// A [`Lookup::Cached`] would have needed the device.
    Uncached,
    /// No regular file could be opened, for whatever reason.
    NotFound,
}

/// A regular file.
#[derive(Debug)]
pub struct Found<H> {
    /// An executor that keeps no file open between commands gives none.
    pub handle: Option<H>,
    pub identity: Identity,
    pub version: Version,
    /// In ascending order, and within the file's size.
    pub missing: Vec<Pages>,
    pub extents: Vec<Extent>,
    pub trial: Option<Box<Trial>>,
    /// For a hinted name, which may lead anywhere: the file's own path, and its device.
    pub resolved: Option<(Name, Device)>,
}

/// Bytes of a file that follow each other on the device.
#[derive(Clone, Copy, Debug)]
pub struct Extent {
    pub offset: u64,
    pub position: u64,
    pub length: u64,
}

/// What a look-up took of the device, and the whole command of the processor.
#[derive(Clone, Copy, Debug, Default)]
pub struct OpenCost {
    pub bytes: u64,
    pub elapsed: Duration,
    pub processor_time: Duration,
    /// What it waited in all. A server may have downloaded the whole file meanwhile.
    pub server_time: Duration,
    /// A trial repeats a look-up that has failed.
    pub second_lookup: Option<Duration>,
}

impl<H> Found<H> {
    /// The byte on the device at which `pages` begin.
    pub(crate) fn position(&self, pages: Pages) -> Option<u64> {
        self.extents.iter().find_map(|extent| {
            let into = pages.byte_range().start.checked_sub(extent.offset)?;
            (into < extent.length).then(|| extent.position.saturating_add(into))
        })
    }
}
