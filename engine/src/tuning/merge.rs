//! The thresholds of merging tables, each with its reason.

use super::learn::{MAX_LEARNED_STEPS, WEIGHT_DECAY};

/// The samples of all subjects, counted as if they shared no names: some three million steps. It
/// bounds a merge's memory, whatever the size of the fleet.
pub const EVIDENCE_BYTES: usize = 256 << 20;
/// One episode's part of that: a hundred samples of a large program, so that what all hosts run
/// leaves room for what few do.
pub const EPISODE_EVIDENCE_BYTES: usize = 24 << 20;
/// A rule has a few steps, and tables have thousands of rules.
pub const RULE_EVIDENCE_BYTES: usize = 16 << 10;
/// The hosts of a name are counted up to here, which is thus the highest threshold.
pub const MAX_COUNTED_HOSTS: usize = 100;
/// And so many pairs of a host and a name in all, since private names come without end.
pub const MAX_COUNTED_USES: usize = 8_000_000;

/// The weight that an episode approaches on one host. No table can claim more.
pub const MAX_WEIGHT: f32 = 1.0 / (1.0 - WEIGHT_DECAY);
/// What is left of a sample's weight after each day, so that an upgrade wins within days.
pub const DAILY_DECAY: f64 = 0.7;
/// Older samples lose no more, so that a host whose clock is behind keeps some say.
pub const MAX_AGE_DAYS: i64 = 10;
/// Ageing leaves the fleet more than this part of its weight. So a minority whose clocks are ahead
/// does not set the date, and a quiet weekend delays ageing by a day or two.
pub const LEAST_SUPPORT_LEFT: f64 = 0.5;

/// A quarter of a table is left for what a machine learns by itself.
pub const MAX_MERGED_STEPS: usize = MAX_LEARNED_STEPS / 4 * 3;
/// No blended step is less likely. A pack could not even store it.
pub const LEAST_PROBABILITY: f32 = 0.01;
