//! Periods and disk or memory budgets, for which zero or a bare number would be a slip.

use std::time::Duration;

/// A span of time that is not zero, such as `90s`.
pub fn period(text: &str) -> Result<Duration, String> {
    match humantime::parse_duration(text.trim()) {
        // Adding more than this to the present would overflow the clocks.
        Ok(span) if span.as_secs() > 100 * 365 * 86_400 => Err("it must be under 100 years".into()),
        Ok(Duration::ZERO) => Err("it must be longer than zero".into()),
        parsed => parsed.map_err(|error| format!("{error}; give a time such as 90s, 10m or 7d")),
    }
}

/// A size with a unit. A bare `500` is more likely a slip than a wish to keep 500 bytes.
pub fn budget(text: &str) -> Result<u64, String> {
    match crate::device::size(text) {
        Ok(bytes @ 4096..) => Ok(bytes),
        _ => Err(format!(
            "`{text}` is not a size of at least 4KiB, such as 500MiB"
        )),
    }
}
