//! Which pages of a mapped file a process has touched.
//!
//! Its page tables tell, whether the file was cached or not. They also have the neighbours that the
//! kernel maps along with each fault, which it would have read along with it too.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use crate::process::Mapping;

/// The bits of a page that is in memory or swapped out; see the kernel's `pagemap.rst`.
const TOUCHED: u64 = 0b11 << 62;
const ENTRY_BYTES: usize = 8;
const ENTRIES_PER_READ: u64 = 4096;

/// The ranges of bytes of the file, which has `size`. `pagemap` is that of the mapping's process.
pub fn touched(pagemap: &File, mapping: &Mapping, size: u64) -> Vec<Range<u64>> {
    let unit = rustix::param::page_size() as u64;
    let Range { start, end } = mapping.addresses;
    let pages = (end - start)
        .min(size.saturating_sub(mapping.offset))
        .div_ceil(unit);
    let mut ranges: Vec<Range<u64>> = Vec::new();
    let mut buffer = vec![0; pages.min(ENTRIES_PER_READ) as usize * ENTRY_BYTES];
    for first in (0..pages).step_by(ENTRIES_PER_READ as usize) {
        buffer.truncate((pages - first) as usize * ENTRY_BYTES);
        let position = (start / unit + first) * ENTRY_BYTES as u64;
        let length = pagemap.read_at(&mut buffer, position).unwrap_or(0);
        let entries = buffer[..length]
            .as_chunks::<ENTRY_BYTES>()
            .0
            .iter()
            .zip(first..);
        for (_, page) in entries.filter(|(entry, _)| u64::from_ne_bytes(**entry) & TOUCHED != 0) {
            let offset = mapping.offset + page * unit;
            match ranges.last_mut() {
                Some(last) if last.end == offset => last.end += unit,
                _ => ranges.push(offset..offset + unit),
            }
        }
    }
    ranges
}
