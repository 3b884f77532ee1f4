//! What a recorder leaves out, and how much it keeps.

use std::time::Duration;

use store::trace::Retention;

use super::exclude::Exclusions;

/// What can be changed while recording.
#[derive(Clone, Debug)]
pub struct Settings {
    pub exclusions: Exclusions,
    pub retention: Retention,
    /// A new file begins when the current one is this old or this large.
    pub rotate_every: Duration,
    pub rotate_bytes: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            exclusions: Exclusions::default(),
            retention: Retention::default(),
            rotate_every: Duration::from_secs(3600),
            rotate_bytes: 32 << 20,
        }
    }
}

impl Settings {
    /// Retention removes whole files, so each must be a small part of what is kept.
    pub(super) fn file_bytes(&self) -> u64 {
        (self.retention.bytes).map_or(self.rotate_bytes, |kept| self.rotate_bytes.min(kept / 8))
    }

    pub(super) fn file_age(&self) -> Duration {
        (self.retention.age).map_or(self.rotate_every, |kept| self.rotate_every.min(kept / 4))
    }
}
