//! From the pages that are wanted of one file to the requests that are worth making.

use crate::profile::Profile;
use crate::{PAGE_BYTES, Pages};

/// Below this chance nothing is fetched, however idle the device: the memory is not free.
const LEAST_PROBABILITY: f32 = 0.3;
/// A program that misses the cache asks for about this much at a time.
const DEMAND_BYTES: f64 = 128.0 * 1024.0;
/// What issuing one prefetch costs the machine in processor time.
const ISSUE_S: f64 = 10e-6;
/// Bytes that may be fetched to no purpose, for each that is expected to be used: within files,
/// and between them. Together they keep the waste below a fifth.
const WASTE_PER_USE: f64 = 0.17;
const BRIDGE_PER_USE: f64 = 0.05;
/// The allowance between files does the most good on the narrowest gaps.
const WIDEST_BRIDGE_BYTES: f64 = 48.0 * 1024.0;
/// Allowance that is not spent is kept, up to this.
const MAX_ALLOWANCE: f64 = (8 << 20) as f64;

/// What the requests of one device cost.
#[derive(Clone, Copy, Debug)]
pub struct Cost {
    /// The wait for one request on the idle device.
    pub latency_s: f64,
    /// How long one request keeps the device from others, when it is busy.
    pub occupancy_s: f64,
    pub bytes_per_s: f64,
    /// The longest request.
    pub largest: u32,
}

impl From<&Profile> for Cost {
    fn from(profile: &Profile) -> Self {
        Self {
            latency_s: profile.latency_s,
            occupancy_s: profile.latency_s / profile.overlap,
            bytes_per_s: profile.bytes_per_s,
            largest: Pages::covering(0, profile.largest_request_bytes).end,
        }
    }
}

impl Cost {
    /// The wait that fetching `bytes` is expected to save, less the delay that it causes others
    /// if the guess is wrong. Only a positive benefit is worth having.
    pub fn benefit_s(&self, bytes: u64, probability: f32) -> f64 {
        if probability < LEAST_PROBABILITY {
            return 0.0;
        }
        let (bytes, p) = (bytes as f64, f64::from(probability));
        let transfer_s = bytes / self.bytes_per_s;
        let saved_s = (bytes / DEMAND_BYTES).max(1.0) * self.latency_s + transfer_s;
        let requests = (bytes / (u64::from(self.largest) * PAGE_BYTES) as f64).max(1.0);
        p * saved_s - (1.0 - p) * (requests * self.occupancy_s + transfer_s) - ISSUE_S
    }

    /// The widest gap that is cheaper to read than to skip.
    fn widest_gap_bytes(&self) -> f64 {
        self.occupancy_s * self.bytes_per_s
    }
}

/// Pages, with the chance that they are used.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Request {
    pub pages: Pages,
    pub probability: f32,
}

/// Joins neighbouring ranges into fewer requests, at a bounded price in unused bytes.
#[derive(Clone, Debug, Default)]
pub struct Shaper {
    allowance: f64,
    bridges: f64,
}

impl Shaper {
    /// `wanted` is in ascending order without overlaps, and so is the result.
    pub fn shape(&mut self, cost: &Cost, wanted: &[Request]) -> Vec<Request> {
        for request in wanted {
            let (bytes, p) = (request.pages.bytes() as f64, f64::from(request.probability));
            self.allowance += bytes * (p * WASTE_PER_USE - (1.0 - p));
            self.bridges = (self.bridges + bytes * p * BRIDGE_PER_USE).min(MAX_ALLOWANCE);
        }
        let ends = self.join(cost, wanted);
        self.allowance = self.allowance.clamp(0.0, MAX_ALLOWANCE);
        let mut requests = Vec::new();
        let mut first = 0;
        while first < wanted.len() {
            let joined = &wanted[first..=ends[first]];
            let span = Pages::new(joined[0].pages.start, joined[joined.len() - 1].pages.end);
            // The gaps ride along for free, so the chance is that of the wanted pages alone.
            let count: f32 = joined.iter().map(|part| part.pages.len() as f32).sum();
            let used: f32 = joined
                .iter()
                .map(|part| part.pages.len() as f32 * part.probability)
                .sum();
            let parts = span.chunks(cost.largest).map(|pages| Request {
                pages,
                probability: used / count,
            });
            requests.extend(
                parts.filter(|part| cost.benefit_s(part.pages.bytes(), part.probability) > 0.0),
            );
            first += joined.len();
        }
        requests
    }

    /// Whether to read the `bytes` between two files on the device. If so, they are paid for.
    pub fn bridge(&mut self, cost: &Cost, bytes: u64) -> bool {
        let pays = bytes as f64
            <= self
                .bridges
                .min(WIDEST_BRIDGE_BYTES)
                .min(cost.widest_gap_bytes());
        self.bridges -= if pays { bytes as f64 } else { 0.0 };
        pays
    }

    /// Bridges gaps, the narrowest first, since each saves one request whatever its width.
    /// Returns, at the first range of each joined group, the position of its last.
    fn join(&mut self, cost: &Cost, wanted: &[Request]) -> Vec<usize> {
        let span = |first: usize, last: usize| {
            Pages::new(wanted[first].pages.start, wanted[last].pages.end)
        };
        let requests = |first, last| span(first, last).len().div_ceil(cost.largest);
        let gap =
            |left: usize| Pages::new(wanted[left].pages.end, wanted[left + 1].pages.start).bytes();
        let mut gaps: Vec<usize> = (0..wanted.len().saturating_sub(1)).collect();
        gaps.sort_by_key(|&left| gap(left));
        // Each end of a group holds the position of the other.
        let mut other_end: Vec<usize> = (0..wanted.len()).collect();
        for left in gaps {
            let bytes = gap(left) as f64;
            if bytes > self.allowance.clamp(0.0, cost.widest_gap_bytes()) {
                break;
            }
            let (first, last) = (other_end[left], other_end[left + 1]);
            if bytes == 0.0
                || requests(first, last) < requests(first, left) + requests(left + 1, last)
            {
                self.allowance -= bytes;
                (other_end[first], other_end[last]) = (last, first);
            }
        }
        other_end
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cost(device: &str) -> Cost {
        Cost::from(&Profile::builtin(device).unwrap())
    }

    fn shape(device: &str, runs: &[(u32, u32)]) -> Vec<(u32, u32)> {
        let sure = |&(start, end)| Request {
            pages: Pages::new(start, end),
            probability: 1.0,
        };
        let wanted: Vec<Request> = runs.iter().map(sure).collect();
        let requests = Shaper::default().shape(&cost(device), &wanted);
        requests
            .iter()
            .map(|request| (request.pages.start, request.pages.end))
            .collect()
    }

    #[test]
    fn a_slow_disk_reads_across_gaps_that_a_fast_one_skips() {
        let runs = [(0, 50), (60, 110)];
        assert_eq!(shape("hdd", &runs), [(0, 110)]);
        assert_eq!(shape("ssd", &runs), runs);
    }

    #[test]
    fn gaps_are_bridged_only_within_the_allowance_for_waste() {
        assert_eq!(
            shape("hdd", &[(0, 10), (12, 22), (40, 50)]),
            [(0, 22), (40, 50)]
        );
    }

    #[test]
    fn a_long_range_is_cut_to_what_the_device_takes() {
        assert_eq!(
            shape("hdd", &[(0, 300)]),
            [(0, 128), (128, 256), (256, 300)]
        );
    }

    #[test]
    fn a_doubtful_guess_pays_only_where_it_delays_nobody() {
        assert!(cost("network").benefit_s(4096, 0.4) > 0.0);
        assert!(cost("hdd").benefit_s(4096, 0.4) < 0.0);
        assert!(cost("hdd").benefit_s(4096, 0.7) > 0.0);
        let memory = Cost {
            latency_s: 1e-6,
            occupancy_s: 1e-6,
            bytes_per_s: 1e10,
            largest: 128,
        };
        assert!(memory.benefit_s(4096, 1.0) < 0.0);
    }
}
