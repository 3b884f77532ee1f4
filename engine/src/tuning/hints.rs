//! How a hinted reader is followed, and how far ahead of it pages are fetched.

use std::time::Duration;

/// What one user's streams may take together. A hint for a new file takes some 400 bytes.
pub const QUOTA_HINTS: u64 = 100_000;
pub const QUOTA_NAME_BYTES: u64 = 32 << 20;
pub const QUOTA_AHEAD_BYTES: u64 = 1 << 30;
/// Workers that are stuck on a hung mount count too.
pub const QUOTA_WORKERS: u64 = 128;

/// Skipped hints this far behind the reader are dropped.
pub const HINTS_BEHIND: u64 = 16_384;
/// Files without hints that are remembered, so that their pages can still be released.
pub const REMEMBERED_FILES: usize = 32_768;
/// Linked folders that are remembered; each costs a comparison at every read.
pub const MAX_ALIASES: usize = 16;
/// Past this many scattered reads by others, the whole file counts as theirs.
pub const MAX_FOREIGN_RUNS: usize = 1024;

/// A read belongs to a cursor within so many hints of it, and so many bytes within a hint. That
/// allows for readers with several threads.
pub const NEAR_HINTS: u64 = 64;
pub const NEAR_BYTES: u64 = 16 << 20;
/// A hint weighs this many bytes more than its own, for the request that it takes.
pub const HINT_WEIGHT: u64 = 64 << 10;
/// One skipped stretch weighs at most this much, so that later reads soon outweigh it.
pub const HEAVIEST_SKIP: u64 = 2 << 20;
/// The weight of reading after which a cursor gets the whole horizon.
pub const TRUSTED_WEIGHT: f64 = (16 * HINT_WEIGHT) as f64;
/// So a cursor is judged by its last 64 reads or so.
pub const WEIGHT_DECAY: f64 = 63.0 / 64.0;
/// One for each thread of a parallel reader.
pub const MAX_CURSORS: usize = 16;
/// A cursor ends when this many reads in a row have gone to others.
pub const CURSOR_LIFE: u64 = 512;
/// A cursor at which less than this share of the hinted data is read gets no window.
pub const LIKELY_CURSOR: f32 = 0.4;
/// How many hints are searched for reads far from all cursors, in each batch of events.
pub const SEARCHED_HINTS: usize = 1 << 18;

/// What a cached read takes: the call, and the rate of the copy.
pub const CALL_S: f64 = 4e-6;
pub const COPY_BYTES_PER_S: f64 = 5e9;
/// How long it takes the agent to hear of a read and act on it.
pub const REACTION_S: f64 = 2e-3;
/// The window is worked out again at each move of the reader, so it has to stay small.
pub const MAX_WINDOW_SEGMENTS: f64 = 2048.0;
pub const MAX_WINDOW_BYTES: u64 = 64 << 20;
/// The window is topped up when less than this share of it has been asked for, so that
/// neighbours come in together.
pub const REFILL_DEPTH: f64 = 0.75;
/// Small hints this close in a file are wanted together, so that one request can serve them.
pub const NEIGHBOUR_PAGES: u32 = 16;
/// Segments that are sorted by position together. The reader may have to wait for the last.
pub const SORTED_SEGMENTS: usize = 32;

/// One part in so many of a stream's memory: for the window, freed beyond need by a release, and
/// left to the reader's other files.
pub const WINDOW_DIVISOR: u64 = 8;
pub const RELEASE_DIVISOR: u64 = 32;
pub const MARGIN_DIVISOR: u64 = 16;
/// Evictions make a stream take its memory for smaller. Each reading forgets one such part of that.
pub const EVICTION_DECAY_DIVISOR: u64 = 64;
/// Pages are ranked and released in aligned groups of this many, to keep the ranking short.
pub const RELEASE_GROUP_PAGES: u32 = 16;
/// Unread pages this close behind a cursor may be awaited by a slower thread of the reader.
pub const TRAIL_BYTES: u64 = 4 << 20;
/// Ranking looks at every file. When it has found nothing, it waits this long for each.
pub const RELEASE_RETRY_PER_FILE: Duration = Duration::from_micros(1);
/// A reader that pauses for this long no longer has memory reserved for it.
pub const PAUSE: Duration = Duration::from_secs(30);
/// A stream without events is updated after a quarter of the time since its reader last moved,
/// within these bounds.
pub const UPDATE_INTERVAL: [Duration; 2] = [Duration::from_millis(2), Duration::from_secs(1)];

/// A request that takes this long costs the reader far more than it costs the agent.
pub const LONG_WAIT_S: f64 = 1e-3;
/// The governor counts progress in seconds: this much for each jump, and bytes at this rate. A
/// reader that makes less than one in a second leaves the agent so much time that it is not in the way.
pub const JUMP_S: f64 = 250e-6;
pub const PROGRESS_BYTES_PER_S: f64 = 250e6;
/// Scattered reads overlap only while the stream fetches, and its workers take a while to start.
/// So such a reader must be quicker by this share without it.
pub const JUMP_MARGIN: f64 = 0.3;
/// How long the pace is measured before a trial. It triples with each trial that fails.
pub const TRIAL_PERIOD: [Duration; 2] = [Duration::from_millis(8), Duration::from_secs(4)];
/// How far the reader may fall behind the pace at first, and at most after it has been ahead.
pub const TRIAL_SLACK_S: [f64; 2] = [4e-3, 20e-3];
