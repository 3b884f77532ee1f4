//! Where a file's pages lie on its device.

use std::os::fd::AsFd;

use engine::Pages;
use engine::schedule::Extent;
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
struct RawExtent {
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
    extents: [RawExtent; MOST],
}

/// The extents that hold `pages`; none where the file system does not tell.
pub fn of(file: impl AsFd, pages: Pages) -> Vec<Extent> {
    let mut query = Query::default();
    query.header.start = pages.byte_range().start;
    query.header.length = pages.bytes();
    query.header.room = MOST as u32;
    // SAFETY: `Query` is a `struct fiemap` followed by the number of extents that it announces.
    let result =
        unsafe { rustix::ioctl::ioctl(file, Updater::<FS_IOC_FIEMAP, Query>::new(&mut query)) };
    let mapped = result.map_or(0, |()| query.header.mapped as usize);
    let extent = |raw: &RawExtent| Extent {
        offset: raw.logical,
        position: raw.physical,
        length: raw.length,
    };
    let extents = query.extents.iter().take(mapped);
    extents
        .filter(|it| it.flags & MEANINGLESS == 0)
        .map(extent)
        .collect()
}
