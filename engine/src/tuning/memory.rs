//! How much memory prefetching may take.

/// Unused prefetches may fill one part in this many of the spare memory.
pub const BUDGET_DIVISOR: u64 = 4;
/// The episodes under way share one part in this many of the budget, to ask beyond their programs.
/// Pages that are found cached further ahead are evicted before they are used.
pub const AHEAD_DIVISOR: u64 = 4;
/// One part in this many of a limit never counts as spare, since reclaim starts before it is hit.
pub const RESERVE_DIVISOR: u64 = 20;
/// Tasks that stall on memory for more than this percentage of the time have none for programs
/// that may never start.
pub const STALLED_PERCENT: f64 = 10.0;
/// A replay may fill one part in this many. Its pages are about to be used, but it cannot see when
/// they have been, and the program needs memory of its own too.
pub const REPLAY_DIVISOR: u64 = 2;
