//! The thresholds of learning, each with its reason.

use std::ops::Range;
use std::time::Duration;

use crate::table::Micros;

// One observation

/// An indexer or a backup must not fill the table.
pub const MAX_OBSERVED_STEPS: usize = 20_000;
/// Enough for a model's weights, in most of those steps. What a program reads beyond it is left to
/// readahead.
pub const MAX_OBSERVED_BYTES: u64 = 16 << 30;
/// A file's further pages join its latest step until that has this many, or is this old. Then a
/// new one starts, so that a large file is fetched in the order in which it is used.
pub const STEP_PAGES: u32 = 256;
pub const STEP_TIME: Micros = Micros(250_000);
/// A burst of fewer steps is not worth a trigger.
pub const MIN_BURST_STEPS: usize = 4;
/// After this many observations, a program that starts several times a second is only sampled:
/// a build teaches nothing by its thousandth compiler run, and would take most of the time.
pub const SAMPLE_AFTER: u32 = 64;
pub const SAMPLE_EVERY: u32 = 16;
pub const SAMPLE_GAP_NS: u64 = 1_000_000_000;
/// Bounds each set of pids, since some traces record no exits.
pub const MAX_TRACKED_PROCESSES: usize = 4096;
/// One launch runs at another pace than the next. So a step counts as unwatched if it is due within
/// this factor and this time of a rest.
pub const GAP_MARGIN: f32 = 1.5;
pub const GAP_SLACK: Micros = Micros(1000);

// Variants

/// Every observation is compared with each variant, and a launch has to choose among them.
pub const MAX_VARIANTS: usize = 64;
/// A multi-call binary has hundreds of names, and each is a trigger in the table.
pub const MAX_ALIASES: usize = 32;
/// What is left of every variant's weight after each observation of the episode, so that a
/// variant which is no longer used gives way.
pub const WEIGHT_DECAY: f32 = 0.97;
/// An episode heavier than this was seen twice; weights decay a little with each observation.
pub const RECURRED_WEIGHT: f32 = 1.5;
/// A variant follows about this many of its latest observations, so that it keeps up with change.
pub const VARIANT_MEMORY: f32 = 8.0;
/// Observations that differ by less than this share of their cost are one variant: two runs of a
/// program are seldom exactly alike.
pub const SAME_VARIANT: f32 = 0.03;
/// Only steps this likely count in that comparison. The others are what varies within a variant.
pub const USUAL_STEP: f32 = 0.5;
/// Reading this much costs about as much as opening one more file.
pub const BYTES_PER_REQUEST: f32 = 128.0 * 1024.0;
/// Steps less likely than this are forgotten, or a variant would keep all that it ever read.
pub const MIN_STEP_PROBABILITY: f32 = 0.1;
/// Pages of one step whose probabilities are this close stay together, so that steps stay few.
pub const ALIKE_PROBABILITY: f32 = 0.2;

/// A pack's variant that differs less than this from a known one has nothing to add to it.
pub const SAME_AS_ADOPTED: f32 = 0.2;
/// What a pack's variants weigh beside a launch on this machine. It leaves that one sure.
pub const ADOPTED_SHARE: f32 = 0.2;

// Followers

/// A pause in this range is worth working in. Shorter ones are covered by the enclosing episode.
pub const FOLLOWER_PAUSE_NS: Range<i64> = 500_000_000..1_200_000_000_000;
/// A launch follows those of this many earlier processes, so that an `ls` in between hides nothing.
pub const FOLLOWER_REACH: usize = 4;
/// So many variants of a resumed table count as just seen, or no follower would span a restart.
pub const RESUMED_LAUNCHES: usize = 16;
/// Only the likeliest followers are ever fetched, so the rest would just take room.
pub const MAX_FOLLOWERS: usize = 12;
pub const MIN_FOLLOWER_PROBABILITY: f32 = 0.05;
/// Nothing says when a script's group of launches has ended, so their number is bounded.
pub const MAX_LAUNCH_GROUPS: usize = 1024;

// Packs

/// Starting a container takes the host up to so many programs. A trace with more is of the host.
pub const RUNTIME_PROGRAMS: usize = 12;

// The table's size

/// Bounds the learner's memory and the table. The episodes seen longest ago are forgotten.
pub const MAX_LEARNED_STEPS: usize = 400_000;
/// The steps kept for what has happened only once. Scans, and the bursts of a program that runs all
/// day, come without end, and most never come again.
pub const MAX_ONE_OFF_STEPS: usize = 50_000;
/// The most rules, and the most steps and page ranges in them together.
pub const MAX_RULES: (usize, usize) = (250_000, 2_000_000);
pub const MAX_RULES_BESIDE_EPISODES: (usize, usize) = (20_000, 500_000);

// Startup

/// A service that starts this soon after the kernel is part of the boot, even a slow one.
pub const BOOT_TIME: Duration = Duration::from_secs(300);
/// So many boots are traced at first, and later one in so many, to keep up with upgrades.
pub const FIRST_TRACED_BOOTS: u32 = 3;
pub const TRACED_BOOT_INTERVAL: u32 = 10;
/// A boot reads something new at least this often. What comes after a longer pause can wait.
pub const BOOT_PAUSE: Duration = Duration::from_secs(1);
/// A boot is over when the processors have been this idle for this long, with disk waits counting
/// as work. A machine that is never idle gets its probe after the longest wait.
pub const CALM_IDLE_SHARE: f64 = 0.75;
pub const CALM_TIME: Duration = Duration::from_millis(500);
pub const LONGEST_BOOT_WAIT: Duration = Duration::from_secs(30);
/// Services, or a desktop, have started by this long after a boot or a login.
pub const STARTUP_WINDOW_NS: i64 = 120_000_000_000;
/// One large file that is scanned at boot must not crowd out the files after it.
pub const MAX_STARTUP_FILE_BYTES: u64 = 128 << 20;
/// How much the latest boot counts against all before it. Boots are rare, so it is much.
pub const STARTUP_RATE: f32 = 0.5;
/// The probability of what the first boot of all read: one boot is good evidence, but no proof.
pub const FIRST_STARTUP_RATE: f32 = 0.9;
/// What three boots in a row have not read falls below this, and is forgotten.
pub const MIN_STARTUP_PROBABILITY: f32 = 0.2;

// Retraining

/// Files that the table lacks are remembered up to this many, so that each is news only once.
pub const MAX_NEW_FILES: usize = 100_000;
/// Programs have waited this long for a device, so there is something to gain.
pub const WAIT_WORTH_LEARNING_NS: u64 = 20_000_000;
/// A fault has no latency of its own, but has taken a request.
pub const MIN_WAIT_NS: u64 = 1_000_000;
/// A trainer's counts grow with each new name. After this many references it starts afresh from
/// its table, which holds only what proved useful.
pub const MAX_TRAINER_REFERENCES: u64 = 50_000;
/// Early tables may take 1% of a processor, and enough at once for a series of new programs.
pub const TRAINING_CPU_SHARE: f64 = 0.01;
pub const TRAINING_CPU_BURST_S: f64 = 5.0;
/// Saving tables wears an SD card, so it is limited in the same manner.
pub const SAVED_BYTES_PER_S: f64 = 4096.0;
pub const SAVED_BURST_BYTES: f64 = (32 << 20) as f64;
/// Each segment that waits is held open. Beyond this many, new ones are recorded but not learned.
pub const MAX_UNLEARNED_SEGMENTS: usize = 256;
/// The service's start waits while the unlearned trace is checked, so only this much of it is.
pub const CATCH_UP_BYTES: u64 = 128 << 20;
