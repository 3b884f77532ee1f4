//! Launches that seem to be cached, of which the lanes look only at samples.
//!
//! The samples can miss something. So the rest is checked after all when anybody waits for a
//! device, and when doing so no longer slows a start down.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::lane::{Chill, Origin};

/// A start is over when no file has been touched for this long, and at the latest after that.
const QUIET: Duration = Duration::from_millis(50);
const LONGEST: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub struct Dozing {
    origins: Vec<Arc<Origin>>,
    latest_event: Option<Instant>,
}

impl Dozing {
    pub fn add(&mut self, origin: &Arc<Origin>) {
        self.origins.push(Arc::clone(origin));
    }

    pub fn note_event(&mut self, at: Instant) {
        self.latest_event = Some(at);
    }

    /// When [`Self::wake_due`] will next have something to do.
    pub fn deadline(&self) -> Option<Instant> {
        let oldest = self.origins.first()?.triggered;
        Some((oldest + LONGEST).min(self.latest_event.unwrap_or(oldest) + QUIET))
    }

    /// Returns whether the lanes have more to do.
    pub fn wake_due(&mut self, now: Instant) -> bool {
        self.origins.retain(|origin| !origin.is_cancelled());
        self.deadline().is_some_and(|deadline| deadline <= now) && self.wake_all()
    }

    /// Returns whether the lanes have more to do. One lane may have woken an origin by itself.
    pub fn wake_all(&mut self) -> bool {
        let any = !self.origins.is_empty();
        for origin in self.origins.drain(..) {
            origin.feel(Chill::Data);
        }
        any
    }
}
