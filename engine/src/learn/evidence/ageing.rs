//! What is left of a sample's weight at its age, where some hosts' clocks may be wrong.

use std::collections::BTreeMap;

use super::sample::Sample;
use crate::tuning::merge::{DAILY_DECAY, LEAST_SUPPORT_LEFT, MAX_AGE_DAYS};

pub struct Ageing {
    /// The latest day by which the fleet has not lost most of its weight to age, as it would by the
    /// date of a few hosts whose clocks are ahead.
    today: i64,
    /// A later date tells nothing, so such a sample keeps what the others do on average.
    mean: f64,
}

impl Ageing {
    pub fn of(samples: &[Sample]) -> Self {
        let mut days: BTreeMap<i64, f64> = BTreeMap::new();
        for sample in samples {
            *days.entry(sample.day).or_default() += f64::from(sample.weight);
        }
        let (mut today, mut last, mut support, mut most) = (0, 0, 0.0, 0.0_f64);
        for (&day, weight) in &days {
            support = support * decay(day - last) + weight;
            (last, most) = (day, most.max(support));
            if support > most * LEAST_SUPPORT_LEFT {
                today = day;
            }
        }
        let mut ageing = Self { today, mean: 1.0 };
        let past = days.range(..=today);
        let left: f64 = past.clone().map(|it| it.1 * ageing.factor(*it.0)).sum();
        ageing.mean = left / past.map(|it| it.1).sum::<f64>();
        ageing
    }

    pub fn factor(&self, day: i64) -> f64 {
        match self.today - day {
            ..0 => self.mean,
            age => decay(age.min(MAX_AGE_DAYS)),
        }
    }
}

/// A power would be rounded differently from one machine to another.
fn decay(days: i64) -> f64 {
    (0..days).fold(1.0, |left, _| left * DAILY_DECAY)
}
