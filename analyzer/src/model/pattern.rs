//! The requests that a file system makes while one file is read from start to end.

use engine::PAGE_BYTES;
use engine::profile::Profile;

use super::workload::{Layout, Workload};
use crate::simulate::readahead::Readahead;

/// The fast file system of 4.4BSD, as in the paper's table 1.
const FFS_BLOCK: u64 = 8 << 10;
const FFS_CLUSTER_BLOCKS: u64 = 8;
const FFS_DIRECT_BLOCKS: u64 = 12;
const FFS_BLOCKS_PER_INDIRECT: u64 = FFS_BLOCK / 4;

#[derive(Debug, PartialEq)]
pub(super) struct Pattern {
    pub requests: f64,
    /// Groups of requests that are queued together. Other streams get their turn in between.
    pub turns: f64,
    /// Stretches of data that need positioning even when the device reads ahead.
    pub clusters: f64,
    pub indirect_blocks: f64,
    pub bytes: f64,
    /// How many requests the stream keeps at the device.
    pub in_flight: f64,
    /// The share of the turns that begin only when the reader is already waiting.
    pub share_on_demand: f64,
}

impl Pattern {
    pub fn of(device: &Profile, workload: &Workload) -> Self {
        match workload.layout {
            Layout::Extents => Self::of_extents(device, workload),
            Layout::Ffs => Self::of_ffs(device, workload),
        }
    }

    fn of_extents(device: &Profile, workload: &Workload) -> Self {
        let blocks = workload.file_bytes.div_ceil(PAGE_BYTES);
        let asked = workload.request_bytes.div_ceil(PAGE_BYTES);
        let largest = (device.largest_request_bytes / PAGE_BYTES).max(1);
        let readahead = device.readahead_bytes / PAGE_BYTES;
        let windows = match readahead {
            0 => even(blocks, asked).into(),
            // Linux lets a large call go past the readahead size.
            _ => growing(blocks, asked, Readahead(readahead.max(asked.min(largest)))),
        };
        let turns = count(&windows, |_| 1);
        let requests = count(&windows, |size| size.div_ceil(largest));
        // Reaching one window starts the next, so two are in flight for all but the last.
        let (windows_in_flight, on_demand) = match readahead {
            0 => (1.0, turns),
            _ => (2.0 - 1.0 / turns, 1.0),
        };
        Self {
            requests,
            turns,
            clusters: 1.0,
            indirect_blocks: 0.0,
            bytes: (blocks as f64) * PAGE_BYTES as f64,
            in_flight: windows_in_flight * requests / turns,
            share_on_demand: on_demand / turns,
        }
    }

    /// It goes block by block whatever the call asks for, and no request leaves its cluster.
    fn of_ffs(device: &Profile, workload: &Workload) -> Self {
        let blocks = workload.file_bytes.div_ceil(FFS_BLOCK);
        let direct = blocks.min(FFS_DIRECT_BLOCKS);
        let first = blocks.min(FFS_CLUSTER_BLOCKS);
        let later = [direct - first, blocks - direct].map(|part| even(part, FFS_CLUSTER_BLOCKS));
        let later = later.as_flattened();
        let indirect_blocks = (blocks - direct).div_ceil(FFS_BLOCKS_PER_INDIRECT) as f64;

        let readahead = (device.readahead_bytes / FFS_BLOCK).clamp(1, FFS_CLUSTER_BLOCKS);
        let turns = count(&growing(first, 1, Readahead(readahead)), |_| 1)
            + count(later, |size| size.div_ceil(readahead));
        // The first block is requested apart from the readahead that is queued with it.
        let reads_ahead = readahead > 1 && blocks > 1;
        Self {
            requests: turns + f64::from(u8::from(reads_ahead)) + indirect_blocks,
            turns,
            // The cluster after an indirect block lies right behind it.
            clusters: 1.0 + count(later, |_| 1) - indirect_blocks,
            indirect_blocks,
            bytes: (blocks as f64 + indirect_blocks) * FFS_BLOCK as f64,
            in_flight: 1.0,
            share_on_demand: if reads_ahead { 1.0 / turns } else { 1.0 },
        }
    }
}

/// So many windows of so many blocks each.
type Windows = (u64, u64);

fn count(windows: &[Windows], each: impl Fn(u64) -> u64) -> f64 {
    let counts = windows.iter().map(|&(number, size)| number * each(size));
    counts.sum::<u64>() as f64
}

fn even(blocks: u64, size: u64) -> [Windows; 2] {
    let rest = blocks % size;
    [(blocks / size, size), (u64::from(rest > 0), rest)]
}

fn growing(blocks: u64, asked: u64, readahead: Readahead) -> Vec<Windows> {
    let mut windows = Vec::new();
    let mut window = readahead.first(0..asked).blocks;
    while window.end < blocks && window.end - window.start < readahead.0 {
        windows.push((1, window.end - window.start));
        window = readahead.next(window.end, window.end - window.start).blocks;
    }
    windows.extend(even(blocks - window.start, window.end - window.start));
    windows
}
