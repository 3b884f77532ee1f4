//! From the kernel's time since boot to time since the epoch.

use rustix::time::{ClockId, clock_gettime};

/// Less than this is the noise of reading two clocks one after the other.
const SMALLEST_STEP_NS: i64 = 1_000_000_000;

/// Never goes back, so that events stay in order.
pub(super) struct Clock {
    boot_ns: i64,
}

impl Clock {
    pub(super) fn new() -> Self {
        Self { boot_ns: boot_ns() }
    }

    /// A machine often starts with its clock far behind, and sets it once the network is up.
    pub(super) fn follow_forward_step(&mut self) {
        self.adopt(boot_ns());
    }

    fn adopt(&mut self, boot_ns: i64) {
        if boot_ns - self.boot_ns > SMALLEST_STEP_NS {
            self.boot_ns = boot_ns;
        }
    }

    pub(super) fn since_epoch(&self, since_boot_ns: u64) -> i64 {
        self.boot_ns.saturating_add_unsigned(since_boot_ns)
    }

    pub(super) fn now_ns(&self) -> i64 {
        self.boot_ns + read(ClockId::Boottime)
    }
}

pub(super) fn since_boot_ns() -> u64 {
    read(ClockId::Boottime) as u64
}

/// When the machine booted, by the wall clock. A pause between the readings makes it earlier.
fn boot_ns() -> i64 {
    read(ClockId::Realtime) - read(ClockId::Boottime)
}

fn read(clock: ClockId) -> i64 {
    let time = clock_gettime(clock);
    time.tv_sec * 1_000_000_000 + time.tv_nsec
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_forward_step_of_the_wall_clock_is_followed() {
        const HOUR: i64 = 3600 * 1_000_000_000;
        let mut clock = Clock { boot_ns: 5 * HOUR };
        clock.adopt(4 * HOUR);
        assert_eq!(clock.since_epoch(7), 5 * HOUR + 7);
        clock.adopt(6 * HOUR);
        assert_eq!(clock.since_epoch(7), 6 * HOUR + 7);
    }
}
