//! Stops acting on a trigger whose predictions keep going unused, and tries it again now and then.

use foldhash::HashMap;

use crate::Name;
use crate::tuning::plan::{SKIPPED_TRIGGERS, TOLERATED_FAILURES, USEFUL_SHARE};

#[derive(Debug, Default)]
struct Record {
    failures: u32,
    to_skip: u32,
}

/// Holds only triggers that failed last time, so it is no larger than the table.
///
/// Fetching for a program before it starts has a record of its own, so that a misprediction of
/// what comes next does not cost the program its launches.
#[derive(Debug, Default)]
pub struct Backoff(HashMap<(Name, bool), Record>);

impl Backoff {
    /// Counts an occurrence of `trigger`, and says whether to act on it.
    pub fn admits(&mut self, trigger: &Name, early: bool) -> bool {
        let Some(record) = self
            .0
            .get_mut(&(trigger.clone(), early))
            .filter(|record| record.to_skip > 0)
        else {
            return true;
        };
        record.to_skip -= 1;
        false
    }

    pub fn settle(&mut self, trigger: &Name, early: bool, fetched_bytes: u64, used_bytes: u64) {
        if fetched_bytes == 0 {
            return;
        }
        if used_bytes as f64 >= fetched_bytes as f64 * USEFUL_SHARE {
            self.0.remove(&(trigger.clone(), early));
            return;
        }
        let record = self.0.entry((trigger.clone(), early)).or_default();
        record.failures += 1;
        if let Some(excess) = record.failures.checked_sub(TOLERATED_FAILURES) {
            let [first, most] = SKIPPED_TRIGGERS;
            record.to_skip = first.saturating_mul(2_u32.saturating_pow(excess)).min(most);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failing_trigger_is_tried_ever_more_rarely_until_it_pays_again() {
        let (mut backoff, trigger) = (Backoff::default(), Name::from("/bin/a"));
        let mut occur = |used| {
            let admitted = backoff.admits(&trigger, false);
            backoff.settle(&trigger, false, if admitted { 100 } else { 0 }, used);
            if admitted { 'x' } else { '.' }
        };
        let failing: String = (0..16).map(|_| occur(0)).collect();
        assert_eq!(failing, "xxx....x........");
        let paying: String = (0..3).map(|_| occur(90)).collect();
        assert_eq!(paying, "xxx");
    }
}
