//! When the service watches closely.

use std::time::Duration;

/// A command is watched so often though it is cached. Its first launch often differs from the rest.
pub const WATCHED_LAUNCHES: u8 = 2;
/// A cached launch is over when it has used nothing new for this long. It loses nothing by an
/// early end, since a later miss is signalled.
pub const CACHED_QUIET: Duration = Duration::from_secs(2);
/// A launch that lasted less than this many times what attaching took of it has been missed. The
/// probe then stays for a while, in case a new program is started again, up to so many times.
pub const MISSED_LAUNCH_FACTOR: u32 = 10;
pub const MISSED_LAUNCH_WAIT: Duration = Duration::from_secs(5);
pub const MISSED_LAUNCHES: u8 = 2;
/// A new first argument is a new script to an interpreter, but only another file to most programs.
/// So each program has this many watched at once, and one more every ten minutes.
pub const NEW_COMMANDS: f64 = 4.0;
pub const NEW_COMMANDS_PER_S: f64 = 1.0 / 600.0;
/// Programs and commands that are remembered. Past this many, all start afresh from the table.
pub const MAX_COMMANDS: usize = 8192;

/// Fewer misses than this, each of another file, may be strays.
pub const COLD_MISSES: u32 = 3;
/// The probe stays this long for a stray miss: a few requests of a slow disk.
pub const STRAY_WAIT: Duration = Duration::from_millis(30);
/// And this long after a launch, since attaching again at once has to wait for the kernel.
pub const LINGER: Duration = Duration::from_millis(100);
/// The misses of a running program are worth no more than this. It is enough to learn a burst, and
/// bounds what a database costs.
pub const MAX_BURST_WORTH_S: f64 = 0.5;
/// A process that wakes the agent so often in a row, and is not worth watching, is silenced for a while.
pub const MAX_SIGNALS: u32 = 128;
pub const SILENCE: Duration = Duration::from_secs(120);
/// The cost of one training is shared among at most this many programs.
pub const MAX_PAYERS: usize = 128;
/// Forks, execs and exits that are kept during a rest, for launches that turn cold later.
pub const RECENT_EVENTS: usize = 2048;
/// Events that are held back while it is open whether they are worth recording.
pub const MAX_HELD_EVENTS: usize = 16_384;
/// The files of one launch that are remembered, to tell when it uses something new.
pub const MAX_SEEN_FILES: usize = 50_000;
