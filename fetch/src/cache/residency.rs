//! Which pages of a file are not in the page cache.

use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::OnceLock;

use engine::{PAGE_BYTES, PageSet, Pages};
use rustix::mm::{MapFlags, ProtFlags};

/// The same on every architecture; libc does not name it on all of them.
const SYS_CACHESTAT: libc::c_long = 451;

/// Whether the kernel tells the truth. gVisor calls every page resident, even one that was never touched.
pub fn is_reported() -> bool {
    static IS_REPORTED: OnceLock<bool> = OnceLock::new();
    *IS_REPORTED.get_or_init(|| {
        let (length, mut present) = (rustix::param::page_size(), 0_u8);
        // SAFETY: the mapping is new, never accessed, and removed again; it has one page.
        unsafe {
            let (access, flags) = (ProtFlags::empty(), MapFlags::PRIVATE);
            if let Ok(map) = rustix::mm::mmap_anonymous(std::ptr::null_mut(), length, access, flags)
            {
                libc::mincore(map, length, &raw mut present);
                let _ = rustix::mm::munmap(map, length);
            }
        }
        present & 1 == 0
    })
}

/// Where the kernel will not tell, everything counts as missing.
pub fn missing(file: BorrowedFd<'_>, pages: Pages, stacked: bool) -> Vec<Pages> {
    if pages.is_empty() {
        return Vec::new();
    }
    let mut missing = PageSet::default();
    // cachestat looks at the upper file of a stack, which never has pages.
    if !stacked && bisect(file, pages, &mut missing).is_some() {
        return missing.runs().to_vec();
    }
    by_mapping(file, pages).map_or_else(|| vec![pages], |missing| missing.runs().to_vec())
}

/// Most ranges are wholly cached or not at all, and take one call.
fn bisect(file: BorrowedFd<'_>, pages: Pages, missing: &mut PageSet) -> Option<()> {
    // The kernel counts its own pages, which may be larger and reach past both ends.
    let (unit, bytes) = (rustix::param::page_size() as u64, pages.byte_range());
    let cached = cachestat(file, pages)?;
    if cached == 0 {
        missing.insert(pages);
    } else if cached < bytes.end.div_ceil(unit) - bytes.start / unit {
        let middle = pages.start.midpoint(pages.end);
        bisect(file, Pages::new(pages.start, middle), missing)?;
        bisect(file, Pages::new(middle, pages.end), missing)?;
    }
    Some(())
}

/// The number of cached pages, from Linux 6.5 on.
fn cachestat(file: BorrowedFd<'_>, pages: Pages) -> Option<u64> {
    let range: [u64; 2] = [pages.byte_range().start, pages.bytes()];
    let mut counts = [0_u64; 5];
    // SAFETY: the arrays have the layouts of `cachestat_range` and `cachestat`, and outlive the call.
    let result = unsafe {
        libc::syscall(
            SYS_CACHESTAT,
            file.as_raw_fd(),
            range.as_ptr(),
            counts.as_mut_ptr(),
            0,
        )
    };
    (result == 0).then_some(counts[0])
}

fn by_mapping(file: BorrowedFd<'_>, pages: Pages) -> Option<PageSet> {
    let unit = rustix::param::page_size() as u64;
    let bytes = pages.byte_range();
    let start = bytes.start / unit * unit;
    let length = usize::try_from(bytes.end - start).ok()?;
    let mut present = vec![0_u8; length.div_ceil(unit as usize)];
    // SAFETY: the mapping is new, never accessed, and removed again; `present` has a byte for each
    // of its pages.
    let result = unsafe {
        let map = rustix::mm::mmap(
            std::ptr::null_mut(),
            length,
            ProtFlags::empty(),
            MapFlags::SHARED,
            file,
            start,
        )
        .ok()?;
        let result = libc::mincore(map, length, present.as_mut_ptr());
        let _ = rustix::mm::munmap(map, length);
        result
    };
    let is_absent =
        |&page: &u32| present[((u64::from(page) * PAGE_BYTES - start) / unit) as usize] & 1 == 0;
    let absent = (pages.start..pages.end).filter(is_absent);
    (result == 0).then(|| absent.map(|page| Pages::new(page, page + 1)).collect())
}
