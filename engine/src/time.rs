//! The engine has no clock. Moments are nanoseconds on the clock that stamps the events.

use std::time::Duration;

/// The moment that is `span` after `moment_ns`, or the last that there is.
pub fn after(moment_ns: i64, span: Duration) -> i64 {
    moment_ns.saturating_add(i64::try_from(span.as_nanos()).unwrap_or(i64::MAX))
}

/// Zero if `now_ns` is the earlier.
pub fn since(then_ns: i64, now_ns: i64) -> Duration {
    Duration::from_nanos(now_ns.saturating_sub(then_ns).max(0) as u64)
}
