//! How much prefetching a device is given at once. The agent and the simulator share these rules.

use std::time::Duration;

use crate::planner::requests::Cost;

/// The longest that a program's own read should have to queue behind prefetches.
const QUEUE_S: f64 = 0.032;
/// A slow device spends at least this long on each request.
const SLOW_S: f64 = 4e-3;
/// A quick one has less latency than this.
const QUICK_S: f64 = 500e-6;
/// What a sure prediction may have in flight on any device.
const SURE_DEPTH: usize = 16;

impl Cost {
    /// No device is given more requests than this.
    pub const MOST_DEPTH: usize = 32;

    /// Whether it is like a disk arm, where only the number of requests matters.
    pub fn is_slow(&self) -> bool {
        self.occupancy_s >= SLOW_S
    }

    /// Whether the processor limits prefetching sooner than the device does.
    pub fn is_quick(&self) -> bool {
        self.latency_s < QUICK_S
    }

    /// Pages that are needed later are read with their neighbours, if they are this close.
    pub fn reach(&self) -> u32 {
        if self.is_quick() { 0 } else { 32 }
    }

    /// How many requests may be in flight.
    pub fn depth(&self) -> usize {
        ((QUEUE_S / self.occupancy_s) as usize).clamp(2, Self::MOST_DEPTH)
    }

    /// The same for a prediction that is sure. A program that overtakes its prefetches reads the
    /// same pages in smaller requests, which is slower than queueing behind them.
    pub fn sure_depth(&self) -> usize {
        self.depth().max(SURE_DEPTH)
    }

    /// The same for an episode, which starts with less in case it is wrong.
    pub fn episode_depth(&self, confirmations: u8) -> usize {
        let first = if self.is_slow() { 1 } else { self.depth() / 2 };
        (first << confirmations.min(8)).min(self.sure_depth())
    }

    /// How many bytes may be in flight: twice what the device moves in one latency. More
    /// would be no faster, and every look-up would queue behind them.
    pub fn flight_bytes(&self) -> u64 {
        let least = if self.is_quick() { 1 << 20 } else { 512 << 10 };
        ((2.0 * self.latency_s * self.bytes_per_s) as u64).max(least)
    }

    /// Needs that are this close in time are served together, in fewer requests. That costs the
    /// order of need, which a slow device can spare: the program is done long before it is.
    pub fn window(&self) -> Duration {
        Duration::from_secs_f64(self.latency_s * if self.is_slow() { 200.0 } else { 5.0 })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::profile::Profile;

    #[test]
    fn each_confirmation_doubles_the_depth_of_an_episode() {
        let depths = |device| {
            let cost = Cost::from(&Profile::builtin(device).unwrap());
            [0, 1, 3, 255].map(|confirmations| cost.episode_depth(confirmations))
        };
        assert_eq!(depths("hdd"), [1, 2, 8, 16]);
        assert_eq!(depths("network"), [16, 32, 32, 32]);
    }
}
