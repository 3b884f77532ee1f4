//! Looking at, pinning and emptying one file's part of the page cache.
//!
//! Some kernels reclaim any unmapped page at any time. So tests ask which pages were loaded, and
//! not which are still there, and they pin those that the program under test must find cached.

use std::ffi::c_void;
use std::fs::{self, File};
use std::io::{Seek, SeekFrom};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::path::Path;

use rustix::fs::{Advice, fadvise};
use rustix::mm::{self, MapFlags, ProtFlags};
use rustix::param::page_size;

use super::scratch::scratch;
use super::wait::wait_until;

pub const MIB: usize = 1 << 20;

/// For each page of the file or device, whether it has entered the cache since a program last dropped it.
///
/// A page counts from the moment that the device is asked for it, and still counts once the kernel
/// has reclaimed it. Before Linux 6.5, only cached pages can be seen. Asking loads nothing.
pub fn loaded_pages(path: &Path) -> Vec<bool> {
    let mut file = File::open(path).unwrap();
    let pages = (file.seek(SeekFrom::End(0)).unwrap() as usize).div_ceil(page_size());
    by_cachestat(&file, 0..pages).unwrap_or_else(|| by_mincore(&file, pages))
}

fn by_cachestat(file: &File, pages: Range<usize>) -> Option<Vec<bool>> {
    const CACHESTAT: libc::c_long = 451;
    let range = [pages.start, pages.len()].map(|pages| (pages * page_size()) as u64);
    let mut counts = [0_u64; 5];
    // SAFETY: the arrays have the layouts of `cachestat_range` and `cachestat`, and outlive the call.
    if unsafe { libc::syscall(CACHESTAT, file.as_raw_fd(), &range, &mut counts, 0) } != 0 {
        return None;
    }
    let [cached, _dirty, _writeback, reclaimed, _recently] = counts;
    let loaded = (cached + reclaimed) as usize;
    if loaded == 0 || loaded >= pages.len() {
        return Some(vec![loaded > 0; pages.len()]);
    }
    let middle = pages.start.midpoint(pages.end);
    let halves = [
        by_cachestat(file, pages.start..middle)?,
        by_cachestat(file, middle..pages.end)?,
    ];
    Some(halves.concat())
}

fn by_mincore(file: &File, pages: usize) -> Vec<bool> {
    let (map, mut states) = (
        Mapping::new(file, 0..pages * page_size()),
        vec![0_u8; pages],
    );
    // SAFETY: `states` has a byte for each page of the mapping.
    let result = unsafe { libc::mincore(map.start, map.length, states.as_mut_ptr()) };
    assert_eq!(result, 0);
    states.iter().map(|state| state & 1 == 1).collect()
}

pub fn loaded_bytes(path: &Path) -> usize {
    loaded_pages(path).iter().filter(|&&page| page).count() * page_size()
}

#[track_caller]
pub fn wait_until_loaded(path: &Path) {
    let what = format!("{} to be loaded", path.display());
    wait_until(&what, || !loaded_pages(path).contains(&false));
}

/// Drops the file's pages.
///
/// The kernel passes over a page that is being read, moved or reclaimed, and has no call that
/// waits for one. So the advice is given until no page is left.
#[track_caller]
pub fn evict(path: &Path) {
    let file = File::open(path).unwrap();
    file.sync_all().unwrap();
    wait_until("the file to leave the page cache", || {
        fadvise(&file, 0, None, Advice::DontNeed).unwrap();
        loaded_bytes(path) == 0
    });
}

/// Creates a file of `bytes` bytes that are on the disk and not in memory.
#[track_caller]
pub fn write_cold_file(path: &Path, bytes: usize) {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, vec![b'x'; bytes]).unwrap();
    evict(path);
}

/// Pages of a file in a scratch folder, loaded and locked in memory until this is dropped.
pub struct Pinned(Mapping);

impl Pinned {
    pub fn file(path: &Path) -> Self {
        Self::range(path, 0..path.metadata().unwrap().len() as usize)
    }

    pub fn range(path: &Path, bytes: Range<usize>) -> Self {
        // Under this name, a probe that watches the file's folder does not take it for a read.
        let elsewhere = scratch();
        let link = elsewhere.path().join("pinned");
        fs::hard_link(path, &link).unwrap();
        let map = Mapping::new(&File::open(link).unwrap(), bytes);
        // SAFETY: the range is that of a live mapping, whose contents neither call changes.
        unsafe {
            mm::madvise(map.start, map.length, mm::Advice::Random).unwrap();
            mm::mlock(map.start, map.length).unwrap();
        }
        Self(map)
    }
}

struct Mapping {
    start: *mut c_void,
    length: usize,
}

impl Mapping {
    fn new(file: &File, bytes: Range<usize>) -> Self {
        let (anywhere, length, offset) = (std::ptr::null_mut(), bytes.len(), bytes.start as u64);
        // SAFETY: the mapping is new, and is never dereferenced.
        let start = unsafe {
            mm::mmap(
                anywhere,
                length,
                ProtFlags::READ,
                MapFlags::SHARED,
                file,
                offset,
            )
        };
        Self {
            start: start.unwrap(),
            length,
        }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: nothing refers to the mapping.
        unsafe { mm::munmap(self.start, self.length) }.unwrap();
    }
}
