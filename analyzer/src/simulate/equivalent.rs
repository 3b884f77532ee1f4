//! How large a plain LRU cache must be to do as well as each result.
//!
//! LRU is simulated at a ladder of sizes, a few rungs in each pass, until it has caught up with
//! every result, holds the whole trace, or is [`MOST_TIMES`] as large as the largest cache.

use std::collections::BTreeMap;

use super::{Case, Error, Outcome, Policy, Source};

const MOST_TIMES: u64 = 64;
const RUNGS_PER_PASS: usize = 6;
/// Four rungs to a doubling.
const RUNG: f64 = 1.189_207_115_002_721;

/// Plain LRU's results, by size.
type Curve = BTreeMap<u64, Outcome>;
type Measure = fn(&Outcome) -> f64;

const READ_WAIT: Measure = |outcome| outcome.read_wait_s;
const MISSES: Measure = |outcome| outcome.misses as f64;

pub(super) fn plain(cache_bytes: u64) -> Case {
    Case {
        source: Source::None,
        policy: Policy::Lru,
        cache_bytes,
    }
}

/// Fills in the comparisons of `outcomes`. `baselines` holds plain LRU at each of their sizes.
pub(super) fn compare(
    outcomes: &mut [Outcome],
    baselines: Vec<Outcome>,
    block_bytes: u64,
    mut simulate: impl FnMut(&[Case]) -> Result<Vec<Outcome>, Error>,
) -> Result<(), Error> {
    let by_size = |outcome: Outcome| (outcome.cache_bytes, outcome);
    let mut curve: Curve = baselines.into_iter().map(by_size).collect();
    let limit = (curve.keys().max()).map_or(0, |largest| largest.saturating_mul(MOST_TIMES));
    loop {
        let mut sizes: Vec<u64> = (outcomes.iter())
            .flat_map(|outcome| [READ_WAIT, MISSES].map(|measure| (outcome, measure)))
            .flat_map(|(outcome, measure)| sizes_to_try(&curve, outcome, measure, limit))
            .map(|bytes| bytes.max(block_bytes) / block_bytes * block_bytes)
            .filter(|bytes| !curve.contains_key(bytes))
            .collect();
        sizes.sort_unstable();
        sizes.dedup();
        sizes.truncate(RUNGS_PER_PASS);
        if sizes.is_empty() {
            break;
        }
        let cases: Vec<Case> = sizes.into_iter().map(plain).collect();
        curve.extend(simulate(&cases)?.into_iter().map(by_size));
    }
    for outcome in outcomes {
        outcome.equivalent_lru_bytes = size_for(&curve, outcome, READ_WAIT);
        outcome.equivalent_lru_bytes_by_misses = size_for(&curve, outcome, MISSES);
        let holds_all = curve.values().any(|lru| lru.evictions == 0);
        let found = (outcome.equivalent_lru_bytes).and(outcome.equivalent_lru_bytes_by_misses);
        outcome.lru_cannot_match = holds_all && outcome.equivalent_lru_bytes.is_none();
        if !holds_all && found.is_none() {
            outcome.largest_lru_tried_bytes = curve.keys().max().copied();
        }
    }
    Ok(())
}

/// The last result that falls short of `outcome`, and the first that does not.
fn bracket<'a>(
    curve: &'a Curve,
    outcome: &Outcome,
    measure: Measure,
) -> (Option<&'a Outcome>, Option<&'a Outcome>) {
    let same_size = &curve[&outcome.cache_bytes];
    if measure(same_size) == measure(outcome) {
        return (Some(same_size), Some(same_size));
    }
    let falls_short = |lru: &&Outcome| measure(lru) > measure(outcome);
    let below = curve.values().take_while(falls_short).last();
    (below, curve.values().find(|lru| !falls_short(lru)))
}

fn sizes_to_try(curve: &Curve, outcome: &Outcome, measure: Measure, limit: u64) -> Vec<u64> {
    match bracket(curve, outcome, measure) {
        (Some(below), None) if below.evictions > 0 => [2, 4, 8]
            .map(|times| below.cache_bytes.saturating_mul(times).min(limit))
            .into(),
        (None, Some(above)) => [4, 16, 64].map(|part| above.cache_bytes / part).into(),
        (Some(below), Some(above)) => {
            let (low, high) = (below.cache_bytes as f64, above.cache_bytes as f64);
            if high / low < RUNG * 1.05 {
                return Vec::new();
            }
            let between = |share: f64| (low * (high / low).powf(share)) as u64;
            match high / low > RUNG.powi(3) {
                true => [0.25, 0.5, 0.75].map(between).into(),
                false => vec![between(0.5)],
            }
        }
        _ => Vec::new(),
    }
}

fn size_for(curve: &Curve, outcome: &Outcome, measure: Measure) -> Option<u64> {
    let (below, above) = bracket(curve, outcome, measure);
    let above = above?;
    let Some(below) = below.filter(|below| below.cache_bytes < above.cache_bytes) else {
        return Some(above.cache_bytes);
    };
    let share = (measure(below) - measure(outcome)) / (measure(below) - measure(above));
    Some(below.cache_bytes + ((above.cache_bytes - below.cache_bytes) as f64 * share) as u64)
}
