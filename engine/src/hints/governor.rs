//! Whether a stream should stop fetching, because its reader is quicker without it.
//!
//! Fetching takes processor time, and more of it than the kernel's own readahead. On a quick device
//! that can exceed the waiting that it saves. No model tells when, so the stream tries it out: it
//! notes the reader's pace, stops fetching, and stays out for as long as the reader keeps that pace.

use std::ops::Range;
use std::time::Duration;

use crate::time::since;
use crate::tuning::hints::{
    JUMP_MARGIN, JUMP_S, PROGRESS_BYTES_PER_S, TRIAL_PERIOD, TRIAL_SLACK_S,
};

#[derive(Debug, Default)]
pub struct Governor {
    /// When counting began, which is at a read.
    since_ns: Option<i64>,
    progress: Progress,
    /// Where the latest read ended.
    end: u64,
    failures: u32,
    trial: Option<Trial>,
}

#[derive(Clone, Copy, Debug, Default)]
struct Progress {
    total_s: f64,
    jumps_s: f64,
}

#[derive(Debug)]
struct Trial {
    /// The progress that the reader has to make in a second.
    pace: f64,
    /// The time that it has won by now, against that pace.
    gain_s: f64,
    slack_s: f64,
}

impl Governor {
    /// Takes in that the reader has read these hinted `bytes` of some file.
    pub fn read(&mut self, bytes: &Range<u64>) {
        let is_jump = std::mem::replace(&mut self.end, bytes.end) != bytes.start;
        let jump_s = if is_jump { JUMP_S } else { 0.0 };
        self.progress.jumps_s += jump_s;
        self.progress.total_s += jump_s + (bytes.end - bytes.start) as f64 / PROGRESS_BYTES_PER_S;
    }

    /// Whether to fetch nothing for now. No trial begins while the stream `surely_helps`.
    pub fn suspends(&mut self, now_ns: i64, surely_helps: bool) -> bool {
        let Some(since_ns) = self.since_ns else {
            self.since_ns = (std::mem::take(&mut self.progress).total_s > 0.0).then_some(now_ns);
            return false;
        };
        let elapsed = since(since_ns, now_ns);
        let elapsed_s = elapsed.as_secs_f64();
        let Progress { total_s, jumps_s } = self.progress;
        if let Some(trial) = &mut self.trial {
            let won_s = total_s / trial.pace - elapsed_s;
            trial.gain_s += won_s;
            trial.slack_s = (trial.slack_s + won_s).min(TRIAL_SLACK_S[1]);
            if trial.slack_s < 0.0 {
                let has_failed = trial.gain_s < TRIAL_SLACK_S[1];
                self.failures = if has_failed { self.failures + 1 } else { 0 };
                self.trial = None;
            }
        } else if elapsed < self.period() {
            return false;
        } else if total_s >= elapsed_s && !surely_helps {
            self.trial = Some(Trial {
                pace: (total_s + JUMP_MARGIN * jumps_s) / elapsed_s,
                gain_s: 0.0,
                slack_s: TRIAL_SLACK_S[0],
            });
        }
        self.since_ns = self.trial.is_some().then_some(now_ns);
        self.progress = Progress::default();
        self.trial.is_some()
    }

    fn period(&self) -> Duration {
        (TRIAL_PERIOD[0].saturating_mul(3_u32.saturating_pow(self.failures))).min(TRIAL_PERIOD[1])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// For how many of 2,000 milliseconds the stream is suspended. `reads` gives the number of
    /// scattered reads in a millisecond, with fetching and without.
    fn suspended_ms(surely_helps: bool, reads: impl Fn(u64) -> [u32; 2]) -> usize {
        let (mut governor, mut is_suspended) = (Governor::default(), false);
        let turn = |&ms: &u64| {
            (0..reads(ms)[usize::from(is_suspended)]).for_each(|_| governor.read(&(0..4096)));
            is_suspended = governor.suspends(ms as i64 * 1_000_000, surely_helps);
            is_suspended
        };
        (0..2000).filter(turn).count()
    }

    #[test]
    fn a_reader_that_is_quicker_alone_is_left_alone_through_brief_stalls() {
        let stalling = |ms| if ms % 100 < 90 { [10, 20] } else { [0, 0] };
        assert_eq!(suspended_ms(false, stalling), 1992);
    }

    #[test]
    fn trials_that_fail_become_rare() {
        assert!((1..50).contains(&suspended_ms(false, |_| [40, 10])));
    }

    #[test]
    fn fetching_resumes_soon_after_the_reader_slows_down() {
        let slowing = |ms| if ms < 1000 { [10, 20] } else { [2, 0] };
        assert!((1000..1020).contains(&suspended_ms(false, slowing)));
    }

    #[test]
    fn a_slow_device_or_a_slow_reader_is_never_put_to_the_trial() {
        assert_eq!(suspended_ms(true, |_| [10, 20]), 0);
        assert_eq!(suspended_ms(false, |_| [2, 2]), 0);
    }
}
