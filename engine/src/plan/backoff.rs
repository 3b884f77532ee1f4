//! Stops acting on a trigger whose predictions keep going unused, and tries it again now and then.

use foldhash::HashMap;

use super::prediction::Prediction;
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
/// what comes next does not cost the program its launches. So has each user.
#[derive(Debug, Default)]
pub struct Backoff(HashMap<Key, Record>);

/// The trigger, the user, and whether it is early.
type Key = (Name, u32, bool);

fn key(prediction: &Prediction) -> Key {
    (
        prediction.trigger.clone(),
        prediction.user.uid,
        prediction.cause.is_early(),
    )
}

impl Backoff {
    /// Counts an occurrence of its trigger, and says whether to act on it.
    pub fn admits(&mut self, prediction: &Prediction) -> bool {
        let Some(record) = self
            .0
            .get_mut(&key(prediction))
            .filter(|record| record.to_skip > 0)
        else {
            return true;
        };
        record.to_skip -= 1;
        false
    }

    pub fn settle(&mut self, prediction: &Prediction) {
        let (fetched_bytes, used_bytes) = (prediction.fetched_bytes, prediction.used_bytes);
        if fetched_bytes == 0 {
            return;
        }
        if used_bytes as f64 >= fetched_bytes as f64 * USEFUL_SHARE {
            self.0.remove(&key(prediction));
            return;
        }
        let record = self.0.entry(key(prediction)).or_default();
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
    use crate::plan::Cause;
    use crate::user::User;

    fn occur(backoff: &mut Backoff, uid: u32, used_bytes: u64) -> char {
        let user = User { uid, pid: 1 };
        let mut prediction = Prediction::new(Cause::Episode, "/bin/a".into(), user, 0);
        let admitted = backoff.admits(&prediction);
        (prediction.fetched_bytes, prediction.used_bytes) = (u64::from(admitted) * 100, used_bytes);
        backoff.settle(&prediction);
        if admitted { 'x' } else { '.' }
    }

    #[test]
    fn one_users_failures_do_not_stop_anothers_launches() {
        let mut backoff = Backoff::default();
        let turns = [1, 1, 1, 2, 1, 2].map(|uid| occur(&mut backoff, uid, u64::from(uid - 1) * 90));
        assert_eq!(String::from_iter(turns), "xxxx.x");
    }

    #[test]
    fn a_failing_trigger_is_tried_ever_more_rarely_until_it_pays_again() {
        let mut backoff = Backoff::default();
        let mut occur = |used| occur(&mut backoff, 0, used);
        let failing: String = (0..16).map(|_| occur(0)).collect();
        assert_eq!(failing, "xxx....x........");
        let paying: String = (0..3).map(|_| occur(90)).collect();
        assert_eq!(paying, "xxx");
    }
}
