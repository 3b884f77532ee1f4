//! How far prefetching runs ahead of a process that no episode foresees.

use std::time::Duration;

use crate::window::Window;

/// A process is followed until this long after its last wait, or the last prefetch for it.
pub const READAHEAD_LIFE: Duration = Duration::from_secs(10);
/// Or until so many files in a row have proved to be cached.
pub const CACHED_FILES: usize = 1024;
/// Each holds listings, so only so many are followed at once.
pub const MAX_READERS: usize = 32;
/// Batches of requests that are kept until their container's mounts are known.
pub const MAX_DEFERRED: usize = 32;
/// What is in a window counts as this likely: the window itself bounds the loss.
pub const READAHEAD_PROBABILITY: f32 = 0.9;

/// A segment's window, in requests. It grows with what has been used, and is what a library's end
/// can cost.
pub const SEGMENT_WINDOW: Window = Window::new(12.0, 2.0, 96.0);
/// A process that has begun so many has gained little by them.
pub const MAX_SEGMENTS: usize = 4096;

/// So many files in a row must each follow the last before any is fetched. One may be chance.
pub const CONFIRMED_STREAK: usize = 2;
/// Each such file widens the window by this many.
pub const FILES_PER_HIT: usize = 4;
/// Enough for a program that takes 20 files a millisecond, until the probe is read again.
pub const MAX_WINDOW_FILES: usize = 512;
/// The window's bytes grow with those that were read. The first bound what a scan that stops at
/// once can waste.
pub const SCAN_BYTES: Window = Window::new((512 << 10) as f64, 2.0, (32 << 20) as f64);
/// The largest folder that is listed for a process which has not listed it. Each entry that it uses
/// has cost it a request or more, and allows one block more.
pub const LISTING_BYTES: Window = Window::new((16 << 10) as f64, 4096.0, f64::MAX);
/// The room that a folder takes in the window until it is listed.
pub const UNLISTED_FILES: usize = 4;
/// A program that takes only some files, such as `*.h`, is followed over gaps up to this wide.
pub const MAX_SKIPPED: usize = 64;
/// The files by which it is judged how much of each is read.
pub const SAMPLED_FILES: usize = 16;
/// Uses wait for a listing, which may never come, until there are this many beyond the window.
pub const UNJUDGED_USES: usize = 8;
/// These bound one process's memory, at about 200 bytes an entry.
pub const MAX_LISTED_ENTRIES: usize = 50_000;
pub const MAX_CURSORS: usize = 64;

/// A smaller file is over before a window within it has grown.
pub const LARGE_FILE_BYTES: u64 = 4 << 20;
/// A stream is read ahead once it has lasted for so many requests of the kernel's readahead. A
/// database's neighbouring pages, or a library's, seldom do.
pub const CONFIRMED_REQUESTS: f64 = 4.0;
/// Its window, in such requests. The largest fills 125 MB/s over a round trip of 250 ms.
pub const STREAM_WINDOW: Window = Window::new(0.0, 4.0, 256.0);
/// The probe stays this long after a stream has last needed the device.
pub const STREAM_QUIET: Duration = Duration::from_secs(1);
/// The places in large files that are followed for one process.
pub const MAX_STREAMS: usize = 16;

/// So much of a library's symbols and data is fetched for a first start, and all of a smaller one.
pub const LINKED_BYTES: u64 = 512 << 10;
/// Bound what a made-up ELF file can have looked for.
pub const MAX_NEEDED: usize = 256;
pub const MAX_LIBRARIES: usize = 2048;
