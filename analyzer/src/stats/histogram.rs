//! Counts of times, a bar for each power of ten.

use serde::Serialize;

/// Under 1 µs, under 10 µs, and so on; the last has 10 s and all above.
const BARS: usize = 9;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Bar {
    pub from_s: f64,
    /// The last bar has no end.
    pub to_s: Option<f64>,
    pub count: u64,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Histogram([u64; BARS]);

impl Histogram {
    pub fn add(&mut self, nanos: i64) {
        let bar = (nanos / 1000).checked_ilog10().map_or(0, |power| power + 1);
        self.0[(bar as usize).min(BARS - 1)] += 1;
    }

    /// From the first bar that is not empty to the last.
    pub fn bars(&self) -> Vec<Bar> {
        let end = self.0.iter().rposition(|&count| count > 0);
        let limit = |bar: usize| 10_f64.powi(bar as i32) / 1e6;
        let bars = (0..end.map_or(0, |last| last + 1)).map(|bar| Bar {
            from_s: bar.checked_sub(1).map_or(0.0, limit),
            to_s: (bar < BARS - 1).then(|| limit(bar)),
            count: self.0[bar],
        });
        bars.skip_while(|bar| bar.count == 0).collect()
    }
}
