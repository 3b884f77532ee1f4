//! When the service watches closely, and what it may spend on checks that find everything cached.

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
/// A process whose misses lead to no prefetch may be watched for this long, and then for this
/// share of the time. That is enough to learn its bursts, and bounds what a database costs.
pub const PROCESS_WATCH_S: f64 = 20.0;
pub const PROCESS_WATCH_SHARE: f64 = 0.01;
/// Forks, execs and exits that are kept during a rest, for launches that turn cold later.
pub const RECENT_EVENTS: usize = 2048;
/// Events that are held back while it is open whether they are worth recording.
pub const MAX_HELD_EVENTS: usize = 16_384;
/// The files of one launch that are remembered, to tell when it uses something new.
pub const MAX_SEEN_FILES: usize = 50_000;

/// During a rest, checks that find nothing missing may take one part in this many of the processor
/// time that programs use. Each wake-up is taken to cost this much besides its checks.
pub const CHECK_DIVISOR: u32 = 300;
pub const WAKE_UP_COST: Duration = Duration::from_millis(1);
/// What counts of the programs' time so far: enough for five checks in a row.
pub const MAX_CHECK_CREDIT: Duration = Duration::from_secs(2);

/// Checks that find nothing missing may take this much processor time at once, and this share of
/// a processor. Each wait of a program earns this much more, since checks pay where there are waits.
pub const CHECK_BURST_S: f64 = 0.05;
pub const CHECK_SHARE: f64 = 0.002;
pub const CHECK_PER_WAIT_S: f64 = 1e-3;
