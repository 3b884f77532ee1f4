//! From the kernel's time since boot to time since the epoch.

use std::sync::LazyLock;

use rustix::time::{ClockId, clock_gettime};

/// Less than this is the noise of reading two clocks one after the other.
const SMALLEST_STEP_NS: i64 = 1_000_000_000;

/// How far our time namespace has put the time since boot ahead of the kernel's own, which the
/// probe reads.
static NAMESPACE_OFFSET_NS: LazyLock<i64> = LazyLock::new(|| {
    let namespace = |name: &str| std::fs::read_link(format!("/proc/self/ns/{name}")).ok();
    // The file tells of the namespace that children get, which we may not have entered.
    let offsets = std::fs::read_to_string("/proc/self/timens_offsets").ok();
    let own = offsets.filter(|_| namespace("time") == namespace("time_for_children"));
    own.as_deref().and_then(boot_offset_ns).unwrap_or(0)
});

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
        self.since_epoch(since_boot_ns())
    }
}

/// On the probe's clock.
pub(super) fn since_boot_ns() -> u64 {
    (read(ClockId::Boottime) - *NAMESPACE_OFFSET_NS) as u64
}

fn boot_offset_ns(offsets: &str) -> Option<i64> {
    let line = offsets.lines().find_map(|it| it.strip_prefix("boottime"))?;
    let mut numbers = line.split_whitespace().map(str::parse::<i64>);
    Some(numbers.next()?.ok()? * 1_000_000_000 + numbers.next()?.ok()?)
}

/// When the machine booted, by the wall clock. A pause between the readings makes it earlier.
fn boot_ns() -> i64 {
    read(ClockId::Realtime) - since_boot_ns() as i64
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
