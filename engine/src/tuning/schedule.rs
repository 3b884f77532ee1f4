//! What is worth a request, and how much a device is given at once.

use std::time::Duration;

/// Below this chance nothing is fetched, however idle the device: the memory is not free.
pub const LEAST_PROBABILITY: f32 = 0.3;
/// What a program reads for one miss, with the kernel's default readahead.
pub const READAHEAD_PAGES: u32 = 32;
/// What issuing one prefetch costs the machine in processor time.
pub const ISSUE_S: f64 = 10e-6;
/// Where a trace says only that a file was opened, this much of its beginning is fetched.
pub const WHOLE_FILE_BYTES: u64 = 64 << 20;
/// A file up to this size takes one request whatever is read of it, so after a change it is read whole.
pub const SMALL_FILE_BYTES: u64 = 64 << 10;
/// A file that has grown or shrunk by more than this factor has nothing in its old places.
pub const LARGEST_RESCALE: f64 = 2.0;

/// Bytes that may be read to no purpose, for each that is expected to be used: in gaps within
/// files, and between them. Together they keep the waste below a fifth.
pub const GAP_PER_USE: f64 = 0.17;
pub const BRIDGE_PER_USE: f64 = 0.05;
/// Between hints, gaps are read up to this share of the width that breaks even in time, since they
/// also take memory.
pub const HINTED_GAP_SHARE: f64 = 0.75;
/// The credit for gaps between files does the most good on the narrowest.
pub const WIDEST_BRIDGE_BYTES: f64 = 48.0 * 1024.0;
/// Credit that is not spent is kept up to this, so that one launch cannot pay for another's waste.
pub const MAX_GAP_CREDIT: f64 = (8 << 20) as f64;

/// A device that spends this long on each request is like a disk arm: only their number matters.
pub const SLOW_OCCUPANCY_S: f64 = 4e-3;
/// Below this latency the processor limits prefetching sooner than the device does.
pub const QUICK_LATENCY_S: f64 = 500e-6;
/// The longest that a program's own read should have to queue behind prefetches.
pub const QUEUE_S: f64 = 0.032;
/// More requests than the first make no disk faster by waiting in its queue. A store that serves
/// more at once gets up to the second.
pub const QUEUED_DEPTH: usize = 32;
pub const MAX_DEPTH: usize = 256;
/// What a sure prediction may have in flight on any device. A program that overtakes its
/// prefetches reads the same pages in smaller requests, which is slower than queueing behind them.
/// A neighbour's first read waits for them all, and more make a hard disk hardly faster.
pub const SURE_DEPTH: usize = 5;
/// Bytes in flight that any device may have, and that a quick one may: enough to keep it busy
/// while a worker wakes.
pub const LEAST_FLIGHT_BYTES: u64 = 512 << 10;
pub const QUICK_FLIGHT_BYTES: u64 = 1 << 20;
/// Pages that are stored compressed take about so many times fewer bytes of the device.
pub const COMPRESSION_RATIO: u64 = 3;
/// Several requests in one command save a quick device from waiting for workers.
pub const REQUESTS_PER_COMMAND: usize = 4;

/// Pages of a file that are needed within so many latencies of each other are read together. That
/// costs the order of need, which a slow device can spare: the program is done long before it is.
/// On a server it saves opening the file again.
pub const MERGE_LATENCIES: f64 = 5.0;
pub const SLOW_MERGE_LATENCIES: f64 = 200.0;
/// How many of a file's later wants are searched for neighbouring pages.
pub const SEARCHED_WANTS: usize = 16;

/// Further wants are dropped, as on a mount that hangs.
pub const MAX_WANTS: usize = 50_000;
/// A list names no more than this, which bounds the work that a pack can ask for.
pub const MAX_REPLAYED_BYTES: u64 = 64 << 30;
/// Opening stops while so many pieces wait, or so many that each keep a descriptor.
pub const MAX_PIECES: usize = 4096;
pub const MAX_OPEN_PIECES: usize = 512;

/// A prediction that may not have this many requests in flight has its inodes read one by one.
pub const INODE_TABLE_DEPTH: usize = 4;
/// The windows of inode tables that an episode may read at first; each hit doubles them.
pub const FIRST_INODE_WINDOWS: u32 = 8;
/// The windows of one command, which are sorted and joined. A look-up may queue behind them all.
pub const INODE_WINDOWS_PER_COMMAND: u32 = 64;

/// A device is idle, and free for early predictions, when no program has waited for it in this
/// many latencies, and at least this long. A wait is seen only when it ends, so this must outlast a
/// long look-up behind a full queue.
pub const IDLE_LATENCIES: f64 = 32.0;
pub const SHORTEST_IDLE_GAP: Duration = Duration::from_millis(80);
/// A doubtful episode gives way for one part in this many of that. A program with many threads
/// always waits for something.
pub const DOUBT_DIVISOR: u32 = 8;
/// A queue that begins nothing for this long is waiting for something other than its device.
pub const STUCK: Duration = Duration::from_millis(500);

/// The way of fetching from a server is the median of at least so many trials, each of at most so
/// many pages. While nothing is read there, one file in so many is tried.
pub const TRIALS: usize = 3;
pub const TRIAL_PAGES: u32 = 8;
pub const FILES_PER_TRIAL: u32 = 64;
/// Where only look-ups help, they run so many files ahead of the program.
pub const FILES_LOOKED_AHEAD: u32 = 48;
/// Where failed look-ups are in vain, one in so many is made, to see whether most still fail.
pub const NAMES_PER_SAMPLE: u32 = 8;
/// What a server is first taken to serve at once. It has no arm to move.
pub const FIRST_CONCURRENCY: f64 = 16.0;

/// A device that has no profile is first taken to lie between a disk and a flash drive.
pub const FIRST_LATENCY_S: f64 = 2e-3;
pub const FIRST_BYTES_PER_S: f64 = 150e6;
/// The latency is the quickest of so many requests, as the others stood in a queue. The very
/// quickest may never have reached the device, so one in this many is left out.
pub const LATENCY_SAMPLES: (usize, usize) = (1024, 100);
/// The same for requests that had no prefetch ahead of them. On a disk arm most of those still
/// wait for one of the program's.
pub const LONE_LATENCY_SAMPLES: (usize, usize) = (64, 24);
/// Until there are that many, a saved request is valued at no more than a hard disk takes.
pub const MAX_UNSURE_LATENCY_S: f64 = 0.01;
/// How far each request moves a running mean.
pub const SMOOTHING: f64 = 0.1;
