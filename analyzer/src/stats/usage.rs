//! How much a file or a program was used, and waited for.

use engine::event::{Event, Flags, Op};
use serde::Serialize;

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Usage {
    /// Successful opens and execs.
    pub references: u64,
    pub read_bytes: u64,
    /// The time in reads and page faults.
    pub read_wait_s: f64,
    /// The time in opens, look-ups and listings.
    pub metadata_wait_s: f64,
    /// The part of those two in calls that the probe saw go to the device.
    pub device_wait_s: f64,
}

impl Usage {
    pub fn wait_s(&self) -> f64 {
        self.read_wait_s + self.metadata_wait_s
    }

    pub(super) fn add(&mut self, event: &Event) {
        self.references += u64::from(event.is_reference());
        if event.pages().is_some() {
            self.read_bytes = self.read_bytes.saturating_add(event.length);
        }
        let seconds = event.latency_ns as f64 / 1e9;
        match event.op {
            Op::Read | Op::Fault => self.read_wait_s += seconds,
            Op::Open | Op::Lookup | Op::List => self.metadata_wait_s += seconds,
            _ => return,
        }
        if event.flags.contains(Flags::WAITED) {
            self.device_wait_s += seconds;
        }
    }
}
