//! Where the period to train on ends and the period to test on begins.

use std::str::FromStr;
use std::time::{Duration, UNIX_EPOCH};

use engine::event::Event;

/// A point in each host's events.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Split {
    /// After this share of its references.
    Share(f64),
    /// This long after its first event.
    After(Duration),
    /// At this time since the epoch.
    At(Duration),
}

#[derive(Debug, thiserror::Error)]
#[error(
    "give a share between 0 and 1 (0.7 or 70%), a time from the start (12h), \
     or a UTC date (2026-01-31 or 2026-01-31T09:00:00Z)"
)]
pub struct SplitError;

impl FromStr for Split {
    type Err = SplitError;

    fn from_str(text: &str) -> Result<Self, SplitError> {
        let text = text.trim();
        let (number, scale) = text.strip_suffix('%').map_or((text, 1.0), |n| (n, 100.0));
        if let Ok(number) = number.trim().parse::<f64>() {
            let share = number / scale;
            return (share > 0.0 && share < 1.0)
                .then_some(Self::Share(share))
                .ok_or(SplitError);
        }
        let time = ["", ":00", "T00:00:00"]
            .iter()
            .find_map(|rest| humantime::parse_rfc3339_weak(&format!("{text}{rest}")).ok());
        match time {
            Some(time) => (time.duration_since(UNIX_EPOCH).map(Self::At)).or(Err(SplitError)),
            None => (humantime::parse_duration(text).map(Self::After)).or(Err(SplitError)),
        }
    }
}

/// Tells the two periods apart in one pass over one host.
#[derive(Clone, Copy, Debug)]
pub struct Periods {
    split: Split,
    references: u64,
    passed: u64,
    first_ns: Option<i64>,
}

impl Periods {
    /// Only a [`Split::Share`] needs the number of the host's `references`.
    pub fn new(split: Split, references: u64) -> Self {
        Self {
            split,
            references,
            passed: 0,
            first_ns: None,
        }
    }

    /// Whether the next event lies in the later period. `counts` says if it is a reference.
    pub fn is_later(&mut self, event: &Event, counts: bool) -> bool {
        let first_ns = *self.first_ns.get_or_insert(event.time_ns);
        let passed = self.passed;
        self.passed += u64::from(counts);
        let reached = |ns: i64, span: Duration| i128::from(ns) >= span.as_nanos() as i128;
        match self.split {
            Split::Share(share) => passed >= (share * self.references as f64).round() as u64,
            Split::After(span) => reached(event.time_ns.saturating_sub(first_ns), span),
            Split::At(time) => reached(event.time_ns, time),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_split_is_a_share_a_span_or_a_date() {
        let parse = |text: &str| text.parse::<Split>().ok();
        assert_eq!(parse("50%"), Some(Split::Share(0.5)));
        assert_eq!(parse("0.5"), Some(Split::Share(0.5)));
        assert_eq!(parse("2m"), Some(Split::After(Duration::from_secs(120))));
        for day in ["1970-01-02", "1970-01-02 00:00", "1970-01-02T00:00:00Z"] {
            assert_eq!(parse(day), Some(Split::At(Duration::from_secs(86_400))));
        }
        for bad in ["0", "70", "100%", "nan", "soon", ""] {
            assert_eq!(parse(bad), None, "{bad}");
        }
    }
}
