//! Summaries of repeated measurements.

use serde::Serialize;

/// The median of some measurements, and their spread.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Summary {
    pub median: f64,
    pub min: f64,
    pub max: f64,
    pub runs: usize,
}

impl Summary {
    /// Of no values at all, every figure is NaN.
    pub fn of(values: impl IntoIterator<Item = f64>) -> Self {
        let mut values: Vec<f64> = values.into_iter().collect();
        values.sort_by(f64::total_cmp);
        let runs = values.len();
        let at = |index: usize| values.get(index).copied().unwrap_or(f64::NAN);
        let last = runs.saturating_sub(1);
        Self {
            median: at(last / 2).midpoint(at(runs / 2)),
            min: at(0),
            max: at(last),
            runs,
        }
    }

    /// Adds up the medians, the minima and the maxima.
    pub fn sum(parts: impl IntoIterator<Item = Self>) -> Self {
        let add = |a: Self, b: Self| Self {
            median: a.median + b.median,
            min: a.min + b.min,
            max: a.max + b.max,
            runs: a.runs.min(b.runs),
        };
        parts.into_iter().reduce(add).unwrap_or(Self::of([]))
    }

    /// The same in a larger unit.
    pub fn per(self, unit: f64) -> Self {
        Self {
            median: self.median / unit,
            min: self.min / unit,
            max: self.max / unit,
            ..self
        }
    }
}

/// `median (min–max)`, or a single run's figure alone. `{:.3}` sets the decimals; two by default.
impl std::fmt::Display for Summary {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let digits = f.precision().unwrap_or(2);
        write!(f, "{:.digits$}", self.median)?;
        if self.runs > 1 {
            write!(f, " ({:.digits$}–{:.digits$})", self.min, self.max)?;
        }
        Ok(())
    }
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    Summary::of(values).median
}

/// The share of a cold start's extra time that prefetching took away.
pub fn stall_removed(cold: f64, prefetched: f64, warm: f64) -> f64 {
    (cold - prefetched) / (cold - warm)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_median_of_an_even_count_lies_between_the_middle_two() {
        assert_eq!(median([9.0, 1.0, 2.0]), 2.0);
        assert_eq!(median([9.0, 1.0, 2.0, 4.0]), 3.0);
        assert!(median([]).is_nan());
    }

    #[test]
    fn a_single_run_shows_no_spread() {
        assert_eq!(Summary::of([1.0]).to_string(), "1.00");
        let three = Summary::of([3.0, 1.0, 2.0]);
        assert_eq!(format!("{three:.1}"), "2.0 (1.0–3.0)");
    }
}
