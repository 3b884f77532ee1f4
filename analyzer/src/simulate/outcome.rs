//! What a simulation reports.

use serde::Serialize;

use super::policy::Policy;
use super::units::Nanos;

/// The result of one case, summed over the hosts of a trace. Counts are of blocks.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Outcome {
    pub predictor: String,
    pub policy: Policy,
    pub cache_bytes: u64,
    pub accesses: u64,
    /// Blocks that had not arrived when the read began, whether or not they were on their way.
    pub misses: u64,
    /// The time that calls spent blocked on the device.
    pub read_wait_s: f64,
    /// The part of the read wait that went to folders and inodes.
    pub metadata_wait_s: f64,
    pub run_time_s: f64,
    /// Requests to the device, those for metadata included.
    pub requests: u64,
    pub metadata_requests: u64,
    pub fetched: u64,
    pub prefetched: u64,
    /// Prefetched, and needed before they had arrived.
    pub late: u64,
    /// Prefetched, and evicted or left over without being read.
    pub wasted: u64,
    pub evictions: u64,
    /// The most memory that the predictor took.
    pub model_bytes: u64,
    pub median_lead_time_s: Option<f64>,
    /// How long before its first use each prefetched block was requested.
    pub lead_times: Vec<LeadTime>,
    /// The read wait of plain LRU with the same cache.
    pub lru_read_wait_s: Option<f64>,
    /// The size at which plain LRU would wait no longer.
    pub equivalent_lru_bytes: Option<u64>,
    /// The size at which plain LRU would miss no more.
    pub equivalent_lru_bytes_by_misses: Option<u64>,
    /// Whether plain LRU waits longer even when it holds the whole trace.
    pub lru_cannot_match: bool,
    /// If the search for an equivalent gave up: the largest LRU cache that fell short.
    pub largest_lru_tried_bytes: Option<u64>,
    /// The programs that waited, the longest first.
    pub programs: Vec<Program>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Program {
    /// The short name of its processes, safe to print.
    pub name: String,
    pub read_wait_s: f64,
}

/// One bar of a histogram.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct LeadTime {
    pub from_s: f64,
    pub to_s: f64,
    pub blocks: u64,
}

/// Counts of lead times. Bar `n` holds those under 2^n microseconds that no earlier bar does.
#[derive(Clone, Debug)]
pub(crate) struct LeadTimes([u64; 64]);

impl Default for LeadTimes {
    fn default() -> Self {
        Self([0; 64])
    }
}

impl LeadTimes {
    pub fn add(&mut self, lead: Nanos) {
        self.0[(u64::BITS - (lead.0 / 1000).leading_zeros()) as usize] += 1;
    }

    /// From the first bar that is not empty to the last.
    pub fn bars(&self) -> Vec<LeadTime> {
        let end = self.0.iter().rposition(|&blocks| blocks > 0);
        let bars = (0..end.map_or(0, |last| last + 1)).map(|bar| LeadTime {
            from_s: ((1u64 << bar) / 2) as f64 / 1e6,
            to_s: (1u64 << bar) as f64 / 1e6,
            blocks: self.0[bar],
        });
        bars.skip_while(|bar| bar.blocks == 0).collect()
    }

    /// Interpolated within its bar.
    pub fn median_s(&self) -> Option<f64> {
        let mut below = self.0.iter().sum::<u64>() as f64 / 2.0;
        self.bars().into_iter().find_map(|bar| {
            let share = below / bar.blocks as f64;
            below -= bar.blocks as f64;
            (share <= 1.0).then_some(bar.from_s + (bar.to_s - bar.from_s) * share)
        })
    }
}
