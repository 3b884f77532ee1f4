//! When an episode begins and ends, and how far a prediction is trusted.

use std::time::Duration;

/// A launch is over when it has used nothing new for this long.
pub const LAUNCH_QUIET: Duration = Duration::from_secs(10);
/// The silence before and after a burst: longer than the pauses within one action of a user.
pub const BURST_QUIET: Duration = Duration::from_secs(1);
/// No episode lasts longer, however slow the disk.
pub const LONGEST_EPISODE: Duration = Duration::from_secs(300);
/// A process takes part in the episodes of this many ancestors; each costs work at every event.
pub const NESTED_EPISODES: usize = 6;
/// These bound the memory for traces that record no exits.
pub const MAX_RUNS: usize = 512;
pub const MAX_PROCESSES: usize = 1 << 15;

/// The steps that go out with the trigger itself, so that the device starts while the rest is planned.
pub const HEAD_STEPS: usize = 8;
/// Until something proves to be missing, only so many further steps of a variant are checked, since
/// checking all costs more than a cached program takes. They find a cold third 24 times out of 25.
pub const SAMPLES: usize = 8;
/// And one in each of so many folders. Together they take about half a millisecond.
pub const SAMPLED_FOLDERS: usize = 16;
/// The samples can miss something, so this many waits of its program also prove a prediction cold,
/// if they are worth checking all of it. So many missing samples do in any case. One may be a stray.
pub const COLD_WAITS: u8 = 2;
/// The most that a prediction asks for beyond what its program has used. It bounds the loss if
/// the program stops early.
pub const AHEAD_BYTES: u64 = 256 << 20;
/// Where memory is shorter than that, it asks from the program's position again after this many
/// waits that no prefetch was on its way for.
pub const MAX_STALLS: u8 = 4;
/// The limit in the program's running time: pages that are fetched earlier may be evicted again.
pub const AHEAD_TIME: Duration = Duration::from_secs(12);

/// A file that only some variants use waits until they are this likely. The open that tells
/// them apart usually comes soon, and costs nothing to wait for.
pub const SURE_VARIANT: f32 = 0.8;
/// The second variant's own pages of shared files are asked for from this probability on.
pub const PLAUSIBLE_VARIANT: f32 = 0.3;
/// No variant is ruled out for good: one script may go on to do what another does.
pub const VARIANT_FLOOR: f32 = 1e-3;
/// The likelihood of an open under a variant that does not have the file.
pub const FOREIGN_OPEN: f32 = 0.004;
/// The same for a look-up. Those vary with the folder and the environment, so they say less.
pub const FOREIGN_LOOKUP: f32 = 0.3;
/// A belief that moves this much is worth another pass over the steps.
pub const REPLAN_DISTANCE: f32 = 0.04;

/// Each first open moves the trust this far towards 1 if it was predicted, or else towards 0.
pub const TRUST_RATE: f32 = 0.3;
/// Three unpredicted opens in a row take full trust below this, and two hits bring it back.
pub const TRUSTED: f32 = 0.35;
/// Until something is confirmed, one unpredicted open is enough to hold a prediction.
pub const FIRST_TRUST: f32 = 0.45;
/// Each hit doubles what may be in flight, and this many reach every limit.
pub const MAX_HITS: u8 = 8;
/// Unpredicted files that are remembered, so that opening one again costs no more trust.
pub const MAX_UNPREDICTED: usize = 1024;

/// An episode must have opened nothing new for this long before its followers take the device.
pub const FOLLOWER_DELAY: Duration = Duration::from_millis(150);
/// A follower counts once it comes next more often than not, and has done so more than once.
pub const LIKELY_FOLLOWER: f32 = 0.5;
pub const FOLLOWER_WEIGHT: f32 = 1.5;

/// How long predictions stand that no episode's end settles. A rule predicts the next opens. An
/// early prediction has to outlast a user's pause, unless it finds nothing missing in a rule's time.
pub const RULE_LIFE: Duration = Duration::from_secs(5);
pub const EARLY_LIFE: Duration = Duration::from_secs(20 * 60);
/// Replaced tables that stay in memory for the launches that began with them.
pub const OLD_TABLES: usize = 2;

/// So many learned files of about the same name are compared with one that was not predicted.
pub const SEARCHED_NAMESAKES: usize = 256;
/// Each finding that files have moved has the rest planned again, so a launch may make only so many.
pub const MAX_RELOCATIONS: u8 = 128;
/// How much a container's file speaks for the variants that have it at its size, against those that
/// have it at another. It is little, since an image may have been rebuilt since they ran.
pub const SAME_SIZE_ODDS: f32 = 4.0;
/// More than any launch has, so only a scan's entries in the ledger are pruned while it runs.
pub const MAX_UNPRUNED_FILES: usize = 30_000;
