//! Looking at, and emptying, one file's part of the page cache.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::Path;

use rustix::fs::{Advice, fadvise};
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

use super::wait_until;

/// For each page of the file, whether it is in memory. Asking loads nothing.
///
/// A page that the kernel has reclaimed by itself counts too, since some machines do that to any
/// page at any time. One that a program has dropped does not.
pub fn resident_pages(path: &Path) -> Vec<bool> {
    let file = File::open(path).unwrap();
    let length = file.metadata().unwrap().len() as usize;
    let mut pages = vec![0_u8; length.div_ceil(rustix::param::page_size())];
    if length > 0 {
        // SAFETY: the mapping is new, never touched and removed again, and `pages` has a byte
        // for each of its pages.
        unsafe {
            let anywhere = std::ptr::null_mut();
            let map = mmap(
                anywhere,
                length,
                ProtFlags::READ,
                MapFlags::SHARED,
                &file,
                0,
            )
            .unwrap();
            assert_eq!(libc::mincore(map, length, pages.as_mut_ptr()), 0);
            munmap(map, length).unwrap();
        }
    }
    let size = rustix::param::page_size();
    let any_reclaimed = was_reclaimed(&file, 0, length);
    let is_resident = |(index, page): (usize, &u8)| {
        page & 1 == 1 || any_reclaimed && was_reclaimed(&file, index * size, size)
    };
    pages.iter().enumerate().map(is_resident).collect()
}

/// Whether reclaim has left its mark in this range. Linux tells from 6.5 on.
fn was_reclaimed(file: &File, offset: usize, length: usize) -> bool {
    const CACHESTAT: libc::c_long = 451;
    let (range, mut counts) = ([offset as u64, length as u64], [0_u64; 5]);
    // SAFETY: the arrays have the layouts of `cachestat_range` and `cachestat`, and outlive the call.
    unsafe { libc::syscall(CACHESTAT, file.as_raw_fd(), &range, &mut counts, 0) };
    counts[3] > 0
}

/// Drops the file's pages, and tries again while some are still being read or written.
#[track_caller]
pub fn evict(path: &Path) {
    let file = File::open(path).unwrap();
    file.sync_all().unwrap();
    wait_until("the file to leave the page cache", || {
        fadvise(&file, 0, None, Advice::DontNeed).unwrap();
        !resident_pages(path).contains(&true)
    });
}

/// Creates a file of `bytes` bytes that are on the disk and not in memory.
#[track_caller]
pub fn write_cold_file(path: &Path, bytes: usize) {
    std::fs::create_dir_all(path.parent().unwrap()).unwrap();
    std::fs::write(path, vec![b'x'; bytes]).unwrap();
    evict(path);
}
