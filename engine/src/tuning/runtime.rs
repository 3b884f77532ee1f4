//! How the live agent and its workers spend threads and wake-ups.

use std::time::Duration;

/// How soon the probe is read again: while a device is at work, while an episode is under way,
/// while anything at all happens, and when nothing does. Launches wake the agent regardless.
pub const POLL_FETCHING: Duration = Duration::from_millis(1);
pub const POLL_FOLLOWING: Duration = Duration::from_millis(5);
pub const POLL_WATCHING: Duration = Duration::from_millis(20);
pub const POLL_IDLE: Duration = Duration::from_secs(5);
/// During a rest the probe wakes the agent for all that matters. This is for the disks' standby.
pub const POLL_RESTING: Duration = Duration::from_secs(30);
/// How old the readings of memory and battery may be while things happen.
pub const READINGS_AGE: Duration = Duration::from_millis(250);
/// A launch cannot wait for the event loop's turn on a busy machine, and that work is brief.
pub const EVENT_LOOP_NICENESS: i32 = -5;
/// Batches of events in one round. The rest waits until the socket's requests have been served.
pub const BATCHES_PER_ROUND: usize = 64;
/// Workers wait while the engine takes events, so it takes this many at a time.
pub const EVENTS_PER_LOCK: usize = 128;

/// A worker blocks on one command, so a device needs one for each look-up that may be in flight
/// and some for its reads.
pub const MAX_WORKERS: usize = super::schedule::MAX_DEPTH + 32;
/// Workers end after this long without work: a process soon, since it holds its peer's root folder.
pub const THREAD_LINGER: Duration = Duration::from_secs(30);
pub const PROCESS_LINGER: Duration = Duration::from_secs(2);
/// A stream's first workers may use the user's whole quota, and the others only half of it. So
/// streams on a hung mount leave some for the next.
pub const FIRST_WORKERS: usize = 2;
/// Each device may keep some hundred files open, and the usual soft limit is 1,024.
pub const DESCRIPTORS: u64 = 16_384;

/// How often a replay looks whether other programs are reading, and how long it then holds back
/// what nobody is waiting for. Programs that are starting read in bursts with shorter gaps.
pub const REPLAY_POLL: Duration = Duration::from_millis(10);
pub const REPLAY_YIELD: Duration = Duration::from_millis(100);
/// What a replay asks at once of a device that it cannot see. Few take less.
pub const ASSUMED_REQUEST_PAGES: u32 = 128;

/// A spinning disk that has had nothing to do for this long may have stopped by its own timer,
/// which the kernel is not told of.
pub const DISK_STANDBY: Duration = Duration::from_secs(120);

/// A hint stream that has this many events waiting misses the next ones.
pub const STREAM_BACKLOG: usize = 1 << 16;
/// Messages that a stream takes before it moves its window.
pub const MESSAGES_PER_UPDATE: usize = 256;
/// The time between searches for a reader's descendants that no event has shown. Each reads all of
/// `/proc`, so it doubles up to the second.
pub const READER_SEARCH: [Duration; 2] = [Duration::from_millis(10), Duration::from_secs(2)];

/// The chunks of a lazily pulled image, as eStargz makes them, and how long its server is trusted to
/// keep one.
pub const CHUNK_PAGES: u32 = 1024;
pub const CHUNK_LIFE: Duration = Duration::from_secs(5);
