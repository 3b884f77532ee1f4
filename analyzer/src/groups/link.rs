//! The link from a file to its stable successor.

use engine::table::Micros;

use crate::predictors::{Key, blend};

/// A moment, on both of the clocks that a trace may have.
#[derive(Clone, Copy, Debug)]
pub(super) struct Moment {
    pub time_ns: Option<i64>,
    pub reference: u64,
}

/// A stable successor, and its record since it became one.
#[derive(Clone, Copy, Debug)]
pub(super) struct Link {
    pub to: Key,
    pub formed: Moment,
    pub last_held: Moment,
    pub held: u32,
    pub tried: u32,
    pub failing: u32,
    pub due: Micros,
}

impl Link {
    pub fn count(&mut self, next: Key, now: Moment, gap: Micros) {
        self.tried = self.tried.saturating_add(1);
        self.failing = self.failing.saturating_add(1);
        if next == self.to {
            self.held = self.held.saturating_add(1);
            (self.failing, self.due) = (0, blend(self.due, gap));
            // Hosts come one after another, so times may go back.
            self.last_held.time_ns = self.last_held.time_ns.max(now.time_ns);
            self.last_held.reference = now.reference;
        }
    }
}
