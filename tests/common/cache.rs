//! Looking at, and emptying, one file's part of the page cache.

use std::fs::File;
use std::path::Path;

use rustix::fs::{Advice, fadvise};
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

use super::wait_until;

/// For each page of the file, whether it is in memory. Asking loads nothing.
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
    pages.iter().map(|page| page & 1 == 1).collect()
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
