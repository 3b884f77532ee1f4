//! How cost and gain are weighed, and what follows from a loss.

use std::time::Duration;

use crate::window::Window;

/// A loss up to this counts as none: it is what a few stray misses are worth. A program that has
/// not waited may take this much for its checks, and must have waited this long to be watched.
pub const TOLERANCE_S: f64 = 5e-3;
/// What was spent on watching and checking is half forgotten after the first, so that they are tried
/// again within the hour. A program that is started once a day must be remembered for longer.
pub const HALF_LIFE: [Duration; 2] = [Duration::from_secs(600), Duration::from_secs(7 * 86_400)];
/// A prediction displaces at most this share of the record: after a gain, and after a loss. A loss
/// counts for more, since a program that has changed will not change back.
pub const DISPLACED: [f64; 2] = [0.25, 0.9];
/// The same for rules and followers, which are expected to be wrong now and then.
pub const DISPLACED_BY_GUESS: f64 = 0.125;
/// A source that loses though it has shrunk skips so many triggers. Each further loss doubles that,
/// up to the second number.
pub const SKIPPED_TRIGGERS: [u8; 2] = [6, 96];
/// Bounds the records, and those of measured launches.
pub const MAX_RECORDS: usize = 2048;

/// The device time, in requests of the kernel's readahead, that may have gone into what the program
/// has not used. Readahead has no history to go by; ldconfig opens every library and loads none.
pub const READAHEAD_STAKE: Window = Window::new(16.0, 2.0, f64::MAX);
/// The same after a loss. It grows by less than a right prediction gains, so it cannot lose much.
pub const SHRUNK_STAKE: Window = Window::new(2.0, 1.0 / 3.0, f64::MAX);
/// Nothing confirms a follower before it starts, so this is all that it gets.
pub const SHRUNK_EARLY_STAKE: Window = Window::new(64.0, 0.0, f64::MAX);
/// Beyond that, this share of the program's own waiting may be put at stake, even by a stopped
/// source. So a small loss does not cost a long launch its help.
pub const WAIT_AT_STAKE: f64 = 0.01;

/// The processor time of one open that finds its pages cached, of waking the agent for an exec, and
/// of the probe for one event. An attached probe also slows all system calls, by this share of a processor.
pub const CHECK_S: f64 = 25e-6;
pub const WAKE_UP_S: f64 = 500e-6;
pub const PROBE_EVENT_S: f64 = 1e-6;
pub const PROBE_SHARE: f64 = 0.01;

/// At most one cold launch in so many is left unaided.
pub const HELD_BACK_ONE_IN: u32 = 50;
/// A launch that has lost this share of its waiting has clearly gained. It is low, since holding
/// back a launch that gains costs all of that gain.
pub const CLEAR_GAIN: f64 = 0.15;
/// Launches differ by this share of their waiting for no reason.
pub const NOISE: f64 = 0.05;
/// Two launches are compared if their cold files are within the first factor of each other, and the
/// device's latencies within the second.
pub const COMPARABLE: [f64; 2] = [1.25, 2.0];
