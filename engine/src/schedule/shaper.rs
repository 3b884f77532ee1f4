//! From the pages that are wanted of one file to the requests that are worth making.

use super::cost::Cost;
use super::want::Wanted;
use crate::Pages;
use crate::tuning::schedule::{
    BRIDGE_PER_USE, GAP_PER_USE, HINTED_GAP_SHARE, MAX_GAP_CREDIT, WIDEST_BRIDGE_BYTES,
};

/// Joins neighbouring ranges into fewer requests, at a bounded price in unused bytes.
#[derive(Clone, Debug, Default)]
pub struct Shaper {
    /// The bytes that may still be read of gaps within files, and between them.
    gap_credit: f64,
    bridge_credit: f64,
    /// Hinted reads can be so sparse that no credit would pay for a gap. They need none.
    pub(super) is_for_hints: bool,
}

impl Shaper {
    pub fn for_hints() -> Self {
        Self {
            is_for_hints: true,
            ..Self::default()
        }
    }

    /// `wanted` is in ascending order without overlaps, and so is the result.
    pub fn shape(&mut self, cost: &Cost, wanted: &[Wanted]) -> Vec<Wanted> {
        for request in wanted {
            let (bytes, p) = (request.pages.bytes() as f64, f64::from(request.probability));
            self.gap_credit += bytes * (p * GAP_PER_USE - (1.0 - p));
            self.bridge_credit =
                (self.bridge_credit + bytes * p * BRIDGE_PER_USE).min(MAX_GAP_CREDIT);
        }
        let ends = self.join(cost, wanted);
        self.gap_credit = self.gap_credit.clamp(0.0, MAX_GAP_CREDIT);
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
            let aligned = Pages::new(clusters(cost, span).start, span.end);
            let parts = aligned.chunks(cost.largest).map(|pages| Wanted {
                pages: pages.intersect(span),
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
                .bridge_credit
                .min(WIDEST_BRIDGE_BYTES)
                .min(cost.widest_gap_bytes());
        self.bridge_credit -= if pays { bytes as f64 } else { 0.0 };
        pays
    }

    /// Bridges gaps, the narrowest first, since each saves one request whatever its width.
    /// Returns, at the first range of each joined group, the position of its last.
    fn join(&mut self, cost: &Cost, wanted: &[Wanted]) -> Vec<usize> {
        let span = |first: usize, last: usize| {
            Pages::new(wanted[first].pages.start, wanted[last].pages.end)
        };
        let requests = |first, last| span(first, last).len().div_ceil(cost.largest);
        let gap = |left: usize| {
            let [before, after] = [left, left + 1].map(|at| clusters(cost, wanted[at].pages));
            Pages::new(before.end, after.start.max(before.end)).bytes()
        };
        let mut gaps: Vec<usize> = (0..wanted.len().saturating_sub(1)).collect();
        gaps.sort_by_key(|&left| gap(left));
        // Each end of a group holds the position of the other.
        let mut other_end: Vec<usize> = (0..wanted.len()).collect();
        for left in gaps {
            let bytes = gap(left) as f64;
            let widest = match self.is_for_hints {
                true => cost.widest_gap_bytes() * HINTED_GAP_SHARE,
                false => self.gap_credit.clamp(0.0, cost.widest_gap_bytes()),
            };
            if bytes > widest {
                break;
            }
            let (first, last) = (other_end[left], other_end[left + 1]);
            if bytes == 0.0
                || requests(first, last) < requests(first, left) + requests(left + 1, last)
            {
                self.gap_credit -= bytes;
                (other_end[first], other_end[last]) = (last, first);
            }
        }
        other_end
    }
}

/// What the file system reads for the sake of `pages`. A request that ended within a cluster would
/// have the next one read and decompress it again.
fn clusters(cost: &Cost, pages: Pages) -> Pages {
    let cluster = cost.cluster.min(cost.largest);
    let end = pages.end.checked_next_multiple_of(cluster);
    Pages::new(pages.start / cluster * cluster, end.unwrap_or(pages.end))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::profile::Profile;

    fn cost(device: &str) -> Cost {
        Cost::from(&Profile::builtin(device).unwrap())
    }

    fn shape(device: &str, runs: &[(u32, u32)]) -> Vec<(u32, u32)> {
        shape_with(Shaper::default(), cost(device), runs)
    }

    fn shape_with(mut shaper: Shaper, cost: Cost, runs: &[(u32, u32)]) -> Vec<(u32, u32)> {
        let sure = |&(start, end)| Wanted {
            pages: Pages::new(start, end),
            probability: 1.0,
        };
        let wanted: Vec<Wanted> = runs.iter().map(sure).collect();
        let requests = shaper.shape(&cost, &wanted);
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
    fn gaps_are_bridged_only_within_the_credit_for_waste() {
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
    fn no_compressed_cluster_is_asked_for_twice() {
        let cost = Cost {
            largest: 32,
            cluster: 32,
            ..cost("network")
        };
        let runs = [(3, 4), (30, 40), (60, 61), (130, 131)];
        let requests = shape_with(Shaper::default(), cost, &runs);
        assert_eq!(requests, [(3, 32), (32, 61), (130, 131)]);
    }

    #[test]
    fn a_disk_arm_reads_across_a_hinted_stride_up_to_its_largest_request() {
        let strided = [0, 50, 100, 150, 200].map(|page| (page, page + 1));
        let shape = |device| shape_with(Shaper::for_hints(), cost(device), &strided);
        assert_eq!(shape("hdd"), [(0, 101), (150, 201)]);
        assert_eq!(shape("ssd"), strided);
    }
}
