//! The launcher's own output.

use std::io::{self, Write};

use engine::Name;

/// Writes one line to standard error.
pub fn say(message: &str) {
    let line = format!("forefetch: {}\n", Name::from(message));
    let _nowhere_to_report = io::stderr().write_all(line.as_bytes());
}
