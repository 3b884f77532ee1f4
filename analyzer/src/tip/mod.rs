//! Patterson et al.'s informed prefetching and caching (TIP), simulated.
//!
//! A `workload` is a trace's reads, and a `disclosure` the hints that its programs would give.
//! A `machine` plays the reads against an `array` of disks and a `cache`, whose estimators bid
//! for every buffer by one set of `costs`.

mod array;
mod cache;
mod costs;
mod disclosure;
mod error;
mod lru;
mod machine;
#[cfg(test)]
mod tests;
mod workload;

use engine::event::Comm;
use rayon::prelude::*;
use store::trace::Trace;

use self::disclosure::Disclosure;
pub use self::error::Error;
use self::machine::{Counters, Hardware, Machine};
use self::workload::Workload;
use crate::simulate::{self, Outcome, Program, Setup};

/// One combination to simulate.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Case {
    /// The share of reads that are hinted rightly. With `None`, nobody hints.
    pub accuracy: Option<f64>,
    /// At least one.
    pub disks: u8,
    pub cache_bytes: u64,
}

/// Simulates `cases`, each from an empty cache. The programs in `hinting` hint; all, if it is empty.
pub fn run(
    trace: &Trace,
    setup: &Setup,
    hinting: &[Comm],
    cases: &[Case],
) -> Result<Vec<Outcome>, Error> {
    let block_bytes = setup.rules.block_bytes;
    if let Some(case) = cases.iter().find(|case| case.cache_bytes < block_bytes) {
        return Err(simulate::Error::Cache(case.cache_bytes, block_bytes).into());
    }
    let mut outcomes: Vec<Outcome> = cases.iter().map(Case::empty_outcome).collect();
    let mut unseen = hinting.to_vec();
    for host in trace.hosts() {
        let workload = Workload::of(&host, &setup.rules)?;
        unseen.retain(|name| !workload.programs.contains(name));
        outcomes
            .par_iter_mut()
            .zip(cases)
            .for_each(|(outcome, case)| {
                add(outcome, &workload, &case.play(&workload, setup, hinting));
            });
    }
    match unseen.first() {
        Some(&name) => Err(Error::NoSuchProgram(name)),
        None => Ok(outcomes),
    }
}

impl Case {
    fn empty_outcome(&self) -> Outcome {
        let hints = self
            .accuracy
            .map_or("off".into(), |share| share.to_string());
        Outcome {
            predictor: format!("tip:hints={hints},disks={}", self.disks),
            cache_bytes: self.cache_bytes,
            ..Outcome::default()
        }
    }

    fn play(&self, workload: &Workload, setup: &Setup, hinting: &[Comm]) -> Counters {
        let disclosure = Disclosure::new(workload, self.accuracy.unwrap_or(0.0), |name| {
            self.accuracy.is_some() && (hinting.is_empty() || hinting.contains(name))
        });
        let block_bytes = setup.rules.block_bytes;
        let hardware = Hardware {
            profile: &setup.profile,
            disks: self.disks,
            block_bytes,
            cache_blocks: (self.cache_bytes / block_bytes) as usize,
            readahead_blocks: (setup.profile.readahead_bytes / block_bytes) as u32,
        };
        let mut machine = Machine::new(workload, &disclosure, hardware);
        (0..workload.reads.len()).for_each(|read| machine.play(read));
        machine.counters
    }
}

/// Adds one host's results.
fn add(outcome: &mut Outcome, workload: &Workload, counters: &Counters) {
    outcome.accesses += counters.accesses;
    outcome.misses += counters.misses;
    outcome.read_wait_s += counters.wait.as_secs();
    outcome.run_time_s += (workload.end + counters.wait).as_secs();
    outcome.requests += counters.requests;
    outcome.fetched += counters.fetched;
    outcome.prefetched += counters.prefetched;
    outcome.late += counters.late;
    outcome.wasted += counters.prefetched - counters.used;
    outcome.evictions += counters.evictions;
    let programs = &mut outcome.programs;
    for (name, wait) in workload.programs.iter().zip(&counters.wait_by_program) {
        let (name, read_wait_s) = (name.to_string(), wait.as_secs());
        match programs.iter_mut().find(|program| program.name == name) {
            Some(program) => program.read_wait_s += read_wait_s,
            None if read_wait_s > 0.0 => programs.push(Program { name, read_wait_s }),
            None => {}
        }
    }
    programs.sort_by(|a, b| b.read_wait_s.total_cmp(&a.read_wait_s));
}
