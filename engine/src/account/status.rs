//! What the agent reports. The field names are the keys of `forefetch status --json`.

use serde::{Deserialize, Serialize};

use crate::table::Table;

/// What became of the bytes that were fetched.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Account {
    /// Launches, bursts and rules that the table recognised.
    pub triggers: u64,
    /// Read from the device. Each byte is used, wasted or pending.
    pub fetched_bytes: u64,
    pub used_bytes: u64,
    /// The used bytes that were still on their way when they were needed.
    pub late_bytes: u64,
    pub wasted_bytes: u64,
    /// An estimate of the waiting that programs were spared.
    pub saved_s: f64,
    /// The waiting that they still did.
    pub waited_s: f64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Program {
    /// Its short name, with control characters escaped.
    pub name: String,
    #[serde(flatten)]
    pub account: Account,
    /// The files fetched for it last, newest first, with control characters escaped.
    pub recent_files: Vec<String>,
}

/// What one [source](crate::Source) has gained and cost, in seconds.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct SourceAccount {
    pub name: String,
    /// An estimate of the waiting that it has saved.
    pub gain_s: f64,
    /// The device's time for what went unused, metadata included.
    pub device_s: f64,
    pub processor_s: f64,
    pub fetched_bytes: u64,
}

/// A source that does not pay for one program on one mount. Names have control characters escaped.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Restriction {
    pub source: String,
    pub program: String,
    /// Empty for a source that fetches nothing.
    pub mount: String,
    /// If not, it has shrunk.
    #[serde(rename = "stopped")]
    pub is_stopped: bool,
    pub reason: String,
    /// Of late.
    pub cost_s: f64,
    pub gain_s: f64,
}

/// Over the latest triggers that led to a fetch; zero before the first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Latency {
    pub median: u64,
    pub p99: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct TableSummary {
    pub predictor: String,
    pub files: u64,
    pub episodes: u64,
    pub rules: u64,
}

impl From<&Table> for TableSummary {
    fn from(table: &Table) -> Self {
        Self {
            predictor: table.predictor.clone(),
            files: table.files.len() as u64,
            episodes: table.episodes.len() as u64,
            rules: table.rules.len() as u64,
        }
    }
}

/// What has been done for hints. None of it counts in an [`Account`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct HintAccount {
    /// The streams that are open.
    pub streams: u64,
    pub fetched_bytes: u64,
    /// Fetched, and known to have gone unread.
    pub wasted_bytes: u64,
    /// Dropped from the cache again, to keep within a reader's memory.
    pub released_bytes: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    pub pid: u32,
    pub uptime_s: f64,
    /// Whether the system call and page fault tracepoints are attached, and for how long they
    /// have been in all.
    pub watching: bool,
    pub watched_s: f64,
    /// What the process itself has cost.
    pub cpu_s: f64,
    pub resident_bytes: u64,
    pub table: TableSummary,
    #[serde(flatten)]
    pub total: Account,
    /// Fetched, and neither used nor given up on yet.
    pub pending_bytes: u64,
    /// The most that may be pending, as memory stands.
    pub budget_bytes: u64,
    /// Files and requests that are waiting or under way.
    pub queued: u64,
    /// Predicted files that had gone, changed, or become something else.
    pub stale_files: u64,
    /// Triggers of sources that were stopped.
    pub suppressed_triggers: u64,
    /// Cold launches that were left unaided, to measure the gain.
    pub held_back_launches: u64,
    /// Predicted files for which a queue had no room.
    pub dropped_files: u64,
    /// Those that have done anything.
    pub sources: Vec<SourceAccount>,
    pub lost_events: u64,
    /// From the kernel's event to the first prefetch.
    pub trigger_latency_us: Latency,
    pub hints: HintAccount,
    /// Why nothing is being fetched, if that is so.
    pub paused: Option<String>,
    /// The programs that wait or gain most. Only root is told.
    pub programs: Vec<Program>,
    /// The greatest losses first. Only root is told.
    pub restrictions: Vec<Restriction>,
}
