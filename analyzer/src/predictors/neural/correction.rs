//! A slow correction of the likeliest candidate's probability.
//!
//! The network learns fast, and so takes a few chance hits for a trend. This keeps the mean of its
//! error in each situation, over a much longer time, and takes it off.

use super::process::Process;
use crate::predictors::Key;
use crate::predictors::key::chain;
use crate::predictors::recent::Recent;

/// As if the network had been exactly right this many times already.
const PRIOR_WEIGHT: f32 = 8.0;
const MEMORY: f32 = 200.0;

/// The mean error, and its weight, by situation.
pub(super) struct Correction(Recent<u64, (f32, f32)>);

impl Default for Correction {
    fn default() -> Self {
        Self(Recent::with_slots(19))
    }
}

fn situation(process: &Process, (file, chance): (Key, f32)) -> u64 {
    let band = (chance * 10.0) as u64;
    chain(chain(process.latest().file.0, file.0), band)
}

impl Correction {
    pub fn apply(&self, process: &Process, likeliest: (Key, f32)) -> f32 {
        let error = self.0.get(&situation(process, likeliest));
        (likeliest.1 - error.map_or(0.0, |error| error.0)).clamp(0.0, 1.0)
    }

    pub fn learn(&mut self, process: &Process, likeliest: (Key, f32), next: Key) {
        let (mean, weight) = self
            .0
            .entry(situation(process, likeliest), || (0.0, PRIOR_WEIGHT));
        *weight = (*weight + 1.0).min(MEMORY);
        *mean += (likeliest.1 - f32::from(likeliest.0 == next) - *mean) / *weight;
    }

    pub fn bytes(&self) -> usize {
        self.0.bytes()
    }
}
