//! What the user asks the launcher for.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

#[derive(Debug, PartialEq)]
pub struct Launch {
    pub mode: Mode,
    /// The folder that the pack's names lie below.
    pub root: PathBuf,
    pub command: Vec<OsString>,
}

#[derive(Debug, PartialEq)]
pub enum Mode {
    /// Prefetches from this pack.
    Replay(PathBuf),
    /// Writes this pack, and stops the command after this long.
    Record(PathBuf, Option<Duration>),
    /// Keeps packs in the user's cache folder.
    Automatic,
}

/// A span of time that is not zero, such as `90s`.
pub fn period(text: &str) -> Result<Duration, String> {
    match humantime::parse_duration(text.trim()) {
        // Adding more than this to the present would overflow the clocks.
        Ok(span) if span.as_secs() > 100 * 365 * 86_400 => Err("it must be under 100 years".into()),
        Ok(Duration::ZERO) => Err("it must be longer than zero".into()),
        parsed => parsed.map_err(|error| format!("{error}; give a time such as 90s, 10m or 7d")),
    }
}
