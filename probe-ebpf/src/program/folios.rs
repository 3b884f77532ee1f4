//! Large folios. The kernel may map all of one on a single fault, and say nothing of the pages
//! outside the fault's window. Their use then causes no fault, so they are reported with this one.

use crate::kernel::read;
use crate::machine::{bytes_of, huge_pages};
use crate::vma::Vma;

const AROUND_PAGES: u64 = 16;
const SLOTS: u64 = 64;
/// Enough for a file of 256 TiB.
const MOST_LEVELS: u32 = 6;

/// The first and last page of the folio that holds `page`, if `vma` would map it whole.
#[inline(always)]
pub fn mapped_with(vma: Vma, mapping: u64, page: u64) -> (u64, u64) {
    let pages = folio_pages(mapping, page);
    if pages < config!(whole_folio_pages) {
        return (page, page);
    }
    let first = page & !(pages - 1);
    let start = vma.address_of(bytes_of(first));
    let last_byte = start.wrapping_add(bytes_of(pages) - 1);
    let in_one_table = start ^ last_byte < bytes_of(huge_pages());
    if in_one_table && vma.start() <= start && last_byte < vma.end() {
        (first, first + pages - 1)
    } else {
        (page, page)
    }
}

/// The pages from the first cached one to the last, of those from `first` to `last`. Only so many
/// are looked at as a fault maps by default.
#[inline(always)]
pub fn cached_part(mapping: u64, first: u64, last: u64) -> Option<(u64, u64)> {
    let first = first + absent_pages(mapping, first, 1);
    (first <= last).then(|| {
        (
            first,
            (last - absent_pages(mapping, last, u64::MAX)).max(first),
        )
    })
}

/// How many pages in a row are not cached, from `page` on in steps of `step`, which may wrap.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn absent_pages(mapping: u64, page: u64, step: u64) -> u64 {
    let mut count = 0;
    while count < AROUND_PAGES
        && folio_pages(mapping, page.wrapping_add(count.wrapping_mul(step))) == 0
    {
        count += 1;
    }
    count
}

/// The size of the cached folio that holds `page`, from the shape of the mapping's XArray.
/// It is 0 if there is none.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn folio_pages(mapping: u64, page: u64) -> u64 {
    let mut entry: u64 = read(mapping, at!(mapping_pages));
    if !is_node(entry) {
        return u64::from(page == 0 && entry != 0 && entry & 3 == 0);
    }
    // The array is only as high as its last page needs.
    if page >> (read::<u8>(entry - 2, at!(xarray_shift)) % 64) >= SLOTS {
        return 0;
    }
    for _ in 0..MOST_LEVELS {
        let node = entry - 2;
        let shift = read::<u8>(node, at!(xarray_shift));
        let index = (page >> (shift % 64)) % SLOTS;
        entry = slot(node, index);
        if !is_node(entry) {
            return slots_of_folio(node, index, entry) << (shift % 64);
        }
    }
    1
}

/// How many slots the folio in `entry` fills. All but the first point back to that one.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn slots_of_folio(node: u64, index: u64, entry: u64) -> u64 {
    let first = if entry & 3 == 2 { entry >> 2 } else { index };
    let mut slots = 1;
    while slots < SLOTS && slot(node, (first + slots) % SLOTS) == first << 2 | 2 {
        slots *= 2;
    }
    // An odd entry is what an evicted folio leaves behind.
    let folio = slot(node, first % SLOTS);
    if folio != 0 && folio & 3 == 0 {
        slots
    } else {
        0
    }
}

#[inline(always)]
fn is_node(entry: u64) -> bool {
    entry & 3 == 2 && entry > 4096
}

#[inline(always)]
fn slot(node: u64, index: u64) -> u64 {
    read(node + 8 * index, at!(xarray_slots))
}
