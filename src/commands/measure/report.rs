//! What `measure` found, and what that means.

use std::time::Duration;

use anyhow::Result;
use serde::Serialize;

use super::files::{Eviction, Reason};
use super::times::Times;
use crate::output;

/// How many of the files that stayed in memory are named in the text.
const NAMED: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Verdict {
    Faster,
    /// A cold start is no slower than a warm one.
    NothingToGain,
    /// A cold start is slower, but prefetching did not clearly change that.
    NoClearGain,
}

#[derive(Debug, Serialize)]
pub struct Report {
    verdict: Verdict,
    cold: Times,
    prefetched: Times,
    warm: Times,
    /// Unknown where there is no stall to remove.
    stall_removed: Option<f64>,
    fetched_bytes: u64,
    #[serde(flatten)]
    eviction: Eviction,
}

impl Report {
    pub fn new([cold, prefetched, warm]: [Times; 3], eviction: Eviction, fetched: u64) -> Self {
        let verdict = if eviction.evicted_bytes == 0 || !cold.is_clearly_above(&warm) {
            Verdict::NothingToGain
        } else if fetched > 0 && cold.is_clearly_above(&prefetched) {
            Verdict::Faster
        } else {
            Verdict::NoClearGain
        };
        let share = (cold.median_s - prefetched.median_s) / (cold.median_s - warm.median_s);
        Self {
            verdict,
            cold,
            prefetched,
            warm,
            stall_removed: (verdict != Verdict::NothingToGain).then_some(share),
            fetched_bytes: fetched,
            eviction,
        }
    }

    pub fn print(&self) -> Result<()> {
        let modes = [
            ("cold", &self.cold),
            ("prefetched", &self.prefetched),
            ("warm", &self.warm),
        ];
        let rows = modes.map(|(mode, times)| {
            let figures = [times.median_s, times.min_s, times.max_s].map(seconds);
            std::iter::once(mode.to_owned()).chain(figures).collect()
        });
        output::table(&["", "median", "fastest", "slowest"], rows)?;
        output::line(format_args!("\n{}\n", self.conclusion()))?;
        self.print_eviction()
    }

    fn conclusion(&self) -> String {
        let stall = seconds(self.cold.median_s - self.warm.median_s);
        match self.verdict {
            Verdict::Faster => format!(
                "Prefetching saves {} of the {stall} that a cold start waits for the disk ({:.0}%).",
                seconds(
                    (self.cold.median_s - self.prefetched.median_s)
                        .min(self.cold.median_s - self.warm.median_s)
                ),
                self.stall_removed.unwrap_or_default().min(1.0) * 100.0,
            ),
            Verdict::NoClearGain => format!(
                "No clear gain: a cold start waits {stall} for the disk, and prefetching saved no \
                 more than the times vary. More --runs may tell."
            ),
            Verdict::NothingToGain if !self.eviction.remote_mounts.is_empty() => {
                "No answer: this command is about as fast as before once its pages are evicted."
                    .into()
            }
            Verdict::NothingToGain if self.eviction.evicted_bytes == 0 => {
                "Nothing to gain here: all that this command reads stays in memory anyway.".into()
            }
            Verdict::NothingToGain => {
                "Nothing to gain here: this command is about as fast cold as warm.".into()
            }
        }
    }

    fn print_eviction(&self) -> Result<()> {
        let Eviction {
            files,
            evicted_bytes,
            not_evicted,
            remote_mounts,
        } = &self.eviction;
        output::line(format_args!(
            "Files read: {files}. Evicted {} of them before each cold start, and prefetched {}.\n\
             Folders and inodes stay cached, so a start after a reboot waits longer still.",
            output::bytes(*evicted_bytes),
            output::bytes(self.fetched_bytes),
        ))?;
        for point in remote_mounts {
            output::line(format_args!(
                "Could not make {point} cold: its client keeps names, and perhaps data, until it is \
                 mounted anew. The real gain may be far larger; time COMMAND on a fresh mount, with \
                 and without `forefetch exec`."
            ))?;
        }
        if not_evicted.is_empty() {
            return Ok(());
        }
        let total = output::bytes(not_evicted.iter().map(|kept| kept.bytes).sum());
        output::line(format_args!("Could not evict {total}:"))?;
        for kept in not_evicted.iter().take(NAMED) {
            let reason = match kept.reason {
                Reason::InUse => "in use by a running program",
                Reason::NoDisk => "not on a disk",
                Reason::CannotOpen => "cannot be opened",
            };
            let size = output::bytes(kept.bytes);
            output::line(format_args!("{size:>12}  {} ({reason})", kept.path))?;
        }
        match not_evicted.len().saturating_sub(NAMED) {
            0 => Ok(()),
            more => output::line(format_args!("  and {more} more, which --json lists")),
        }
    }
}

fn seconds(count: f64) -> String {
    output::duration(Duration::from_secs_f64(count.max(0.0)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn report(millis: [u64; 3], evicted_bytes: u64) -> Report {
        let eviction = Eviction {
            evicted_bytes,
            ..Eviction::default()
        };
        let times = millis.map(|time| Times::of_millis(&[time]));
        Report::new(times, eviction, evicted_bytes)
    }

    #[test]
    fn a_gain_is_given_as_a_share_of_the_stall() {
        assert_eq!(
            report([500, 200, 100], 1).conclusion(),
            "Prefetching saves 300.0 ms of the 400.0 ms that a cold start waits for the disk (75%)."
        );
    }

    #[test]
    fn without_a_stall_no_share_is_claimed() {
        for report in [report([101, 50, 100], 1), report([500, 200, 100], 0)] {
            assert!(report.conclusion().starts_with("Nothing to gain"));
            assert_eq!(report.stall_removed, None);
        }
    }

    #[test]
    fn a_stall_that_prefetching_leaves_is_no_gain() {
        assert_eq!(report([500, 520, 100], 1).verdict, Verdict::NoClearGain);
    }
}
