//! The part of `forefetch simulate` that gives hints.

use analyzer::simulate::{Outcome, Setup};
use analyzer::tip::{self, Case};
use anyhow::Result;
use engine::event::Comm;
use store::trace::Trace;

#[derive(Debug, clap::Args)]
#[group(id = "tip")]
#[command(next_help_heading = "Informed prefetching and caching")]
pub struct Args {
    /// Let programs hint their future reads, this share of them rightly: from 0 to 1. A run
    /// without hints is added for comparison. Repeatable
    #[arg(long, value_name = "ACCURACY", value_delimiter = ',', value_parser = accuracy)]
    hints: Vec<f64>,

    /// With --hints: stripe the files over this many of the device, from 1 to 10. Repeatable
    #[arg(
        long,
        value_name = "N",
        value_delimiter = ',',
        default_value = "1",
        requires = "hints"
    )]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=10))]
    disks: Vec<u8>,

    /// With --hints: only the processes of this name hint. Repeatable [default: all]
    #[arg(long, value_name = "PROGRAM", requires = "hints")]
    hinting: Vec<String>,
}

fn accuracy(text: &str) -> Result<f64, &'static str> {
    let share = text
        .parse()
        .ok()
        .filter(|share| (0.0..=1.0).contains(share));
    share.ok_or("give a share from 0 to 1, such as 0.9")
}

impl Args {
    pub fn is_asked_for(&self) -> bool {
        !self.hints.is_empty()
    }

    pub fn run(&self, trace: &Trace, setup: &Setup, caches: &[u64]) -> Result<Vec<Outcome>> {
        if !self.is_asked_for() {
            return Ok(Vec::new());
        }
        let accuracies = || {
            [None]
                .into_iter()
                .chain(self.hints.iter().copied().map(Some))
        };
        let mut cases = Vec::new();
        for &cache_bytes in caches {
            for &disks in &self.disks {
                cases.extend(accuracies().map(|accuracy| Case {
                    accuracy,
                    disks,
                    cache_bytes,
                }));
            }
        }
        let hinting: Vec<Comm> = self
            .hinting
            .iter()
            .map(|name| Comm::new(name.as_bytes()))
            .collect();
        let mut outcomes = tip::run(trace, setup, &hinting, &cases)?;
        for same_hardware in outcomes.chunks_mut(1 + self.hints.len()) {
            let unhinted = Some(same_hardware[0].read_wait_s);
            same_hardware
                .iter_mut()
                .for_each(|outcome| outcome.lru_read_wait_s = unhinted);
        }
        Ok(outcomes)
    }
}
