//! The times of one way to run the command, and when two ways really differ.

use std::time::Duration;

use serde::Serialize;

/// A smaller difference is not worth anyone's while, as a share and in seconds.
const LEAST_SHARE: f64 = 0.05;
const LEAST_SECONDS: f64 = 0.003;

#[derive(Debug, Serialize)]
pub struct Times {
    pub median_s: f64,
    pub min_s: f64,
    pub max_s: f64,
    /// In ascending order.
    runs_s: Vec<f64>,
}

impl Times {
    /// There must be at least one run.
    pub fn new(mut runs: Vec<Duration>) -> Self {
        runs.sort_unstable();
        let runs_s: Vec<f64> = runs.iter().map(Duration::as_secs_f64).collect();
        let last = runs_s.len() - 1;
        Self {
            median_s: runs_s[last / 2].midpoint(runs_s[last.div_ceil(2)]),
            min_s: runs_s[0],
            max_s: runs_s[last],
            runs_s,
        }
    }

    /// Whether the medians lie well apart, and the middle halves of the runs do not overlap.
    pub fn is_clearly_above(&self, other: &Self) -> bool {
        let low = self.runs_s[self.runs_s.len() / 4];
        let high = other.runs_s[other.runs_s.len() - 1 - other.runs_s.len() / 4];
        let least = LEAST_SECONDS.max(LEAST_SHARE * other.median_s);
        low > high && self.median_s - other.median_s >= least
    }
}

#[cfg(test)]
impl Times {
    pub fn of_millis(runs: &[u64]) -> Self {
        Self::new(runs.iter().copied().map(Duration::from_millis).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn above(slow: &[u64], fast: &[u64]) -> bool {
        Times::of_millis(slow).is_clearly_above(&Times::of_millis(fast))
    }

    #[test]
    fn the_median_of_an_even_count_lies_between_the_middle_two() {
        assert_eq!(Times::of_millis(&[9000, 1000, 2000, 4000]).median_s, 3.0);
        assert_eq!(Times::of_millis(&[9000, 1000, 2000]).median_s, 2.0);
    }

    #[test]
    fn one_outlier_does_not_hide_a_difference() {
        assert!(above(&[200, 210, 190, 205, 90], &[100, 101, 99, 102, 400]));
    }

    #[test]
    fn noise_and_tiny_gaps_are_no_difference() {
        assert!(!above(&[90, 100, 150, 200, 210], &[80, 90, 100, 160, 170]));
        assert!(!above(&[1030], &[1000]));
        assert!(!above(&[3], &[1]));
    }
}
