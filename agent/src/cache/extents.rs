//! Where a file's pages lie on its device.

use std::os::fd::AsFd;

use engine::Pages;
use rustix::ioctl::{Opcode, Updater, opcode};

/// A file that is scattered further is fetched without regard to position beyond these.
const MOST: usize = 32;
const FS_IOC_FIEMAP: Opcode = opcode::read_write::<Header>(b'f', 11);
/// `FIEMAP_EXTENT_UNKNOWN`, `_ENCODED` and `_NOT_ALIGNED`: the position means nothing.
const MEANINGLESS: u32 = 0x2 | 0x8 | 0x100;

/// `struct fiemap`, up to its extents.
#[repr(C)]
#[derive(Default)]
struct Header {
    start: u64,
    length: u64,
    flags: u32,
    mapped: u32,
    room: u32,
    reserved: u32,
}

/// `struct fiemap_extent`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
struct Extent {
    logical: u64,
    physical: u64,
    length: u64,
    reserved: [u64; 2],
    flags: u32,
    padding: [u32; 3],
}

#[repr(C)]
#[derive(Default)]
struct Query {
    header: Header,
    extents: [Extent; MOST],
}

#[derive(Debug, Default)]
pub struct Extents(Vec<Extent>);

impl Extents {
    /// Those that hold `pages`; none where the file system does not tell.
    pub fn of(file: impl AsFd, pages: Pages) -> Self {
        let header = Header {
            start: pages.byte_range().start,
            length: pages.bytes(),
            room: MOST as u32,
            ..Header::default()
        };
        let mut query = Query {
            header,
            ..Query::default()
        };
        // SAFETY: `Query` is a `struct fiemap` followed by the number of extents that it announces.
        let result =
            unsafe { rustix::ioctl::ioctl(file, Updater::<FS_IOC_FIEMAP, Query>::new(&mut query)) };
        let mapped = result.map_or(0, |()| query.header.mapped as usize);
        Self(
            query
                .extents
                .into_iter()
                .take(mapped)
                .filter(|extent| extent.flags & MEANINGLESS == 0)
                .collect(),
        )
    }

    /// The byte on the device at which `pages` begin.
    pub fn position(&self, pages: Pages) -> Option<u64> {
        let offset = pages.byte_range().start;
        let holds = |extent: &&Extent| {
            offset
                .checked_sub(extent.logical)
                .is_some_and(|into| into < extent.length)
        };
        self.0
            .iter()
            .find(holds)
            .map(|extent| extent.physical + (offset - extent.logical))
    }
}
