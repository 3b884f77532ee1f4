//! When the next reference is to be expected.

use engine::table::Micros;

use super::process::Process;
use crate::predictors::key::chain;
use crate::predictors::recent::Recent;
use crate::predictors::{Key, Reference};

/// Running means of the logarithm of the wait, since one stall must not swamp a hundred short ones.
pub(super) struct Timing(Recent<u64, f32>);

impl Default for Timing {
    fn default() -> Self {
        Self(Recent::with_slots(19))
    }
}

/// The most telling first.
fn digests(process: &Process, next: Key) -> [u64; 3] {
    let after = chain(process.program, process.latest().file.0);
    [chain(after, next.0), after, process.program]
}

impl Timing {
    pub fn expect(&self, process: &Process, next: Key) -> Micros {
        let mean = (digests(process, next).iter()).find_map(|digest| self.0.get(digest));
        Micros(mean.map_or(0.0, |mean| mean.exp_m1().round()) as u32)
    }

    pub fn learn(&mut self, process: &Process, next: &Reference<'_>) {
        let wait = (next.gap.0 as f32).ln_1p();
        for digest in digests(process, next.file) {
            let mean = self.0.entry(digest, || wait);
            *mean += (wait - *mean) / 4.0;
        }
    }

    pub fn bytes(&self) -> usize {
        self.0.bytes()
    }
}
