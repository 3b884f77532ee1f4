//! Whether predictions come true as often as their probabilities say.

use serde::Serialize;

const BANDS: usize = 10;

/// The predictions whose probability lay in one tenth of the scale.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Band {
    pub predictions: u64,
    /// Their mean probability.
    pub claimed: f64,
    /// The share of them that came true.
    pub observed: f64,
}

#[derive(Clone, Copy, Default)]
struct Sums {
    made: u64,
    right: u64,
    claimed: f64,
}

#[derive(Default)]
pub(super) struct Calibration([Sums; BANDS]);

impl Calibration {
    pub fn count(&mut self, probability: f32, right: bool) {
        let sums = &mut self.0[((probability * BANDS as f32) as usize).min(BANDS - 1)];
        sums.made += 1;
        sums.right += u64::from(right);
        sums.claimed += f64::from(probability);
    }

    pub fn bands(&self) -> Vec<Band> {
        (self.0.iter().filter(|sums| sums.made > 0))
            .map(|sums| Band {
                predictions: sums.made,
                claimed: sums.claimed / sums.made as f64,
                observed: sums.right as f64 / sums.made as f64,
            })
            .collect()
    }

    /// The expected calibration error: the mean distance between claimed and observed.
    pub fn error(&self) -> Option<f64> {
        let made: u64 = self.0.iter().map(|sums| sums.made).sum();
        let off = |sums: &Sums| (sums.claimed - sums.right as f64).abs();
        (made > 0).then(|| self.0.iter().map(off).sum::<f64>() / made as f64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn errors_in_opposite_directions_do_not_cancel() {
        let mut calibration = Calibration::default();
        for n in 0..4 {
            calibration.count(0.25, n < 2);
            calibration.count(0.75, n < 2);
        }
        assert_eq!(calibration.error(), Some(0.25));
        assert_eq!(calibration.bands()[1].observed, 0.5);
    }
}
