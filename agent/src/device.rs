//! What a device's requests cost, from what the kernel says and what the agent has measured.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::time::Duration;

use engine::Pages;
use engine::planner::requests::Cost;
use engine::profile::Profile;

use crate::mounts::Mount;
use crate::power::{attribute, whole_disk};

/// The latency is taken from the quickest of this many requests, as the others stood in a queue.
const SAMPLES: usize = 1024;
/// The very quickest may never have reached the device.
const ONE_FLUKE_IN: usize = 100;
/// It is never more than the same for this many requests that had none of the agent's ahead of
/// them. On a disk arm most of those still wait for one of the program's.
const LONE_SAMPLES: usize = 64;
const ONE_LONE_FLUKE_IN: usize = 24;
/// How far each request moves the estimate of the time between completions.
const RATE: f64 = 0.1;
/// What `POSIX_FADV_WILLNEED` accepts on a device that says nothing.
const SAFE_REQUEST_BYTES: u64 = 128 << 10;

/// The sysfs folder of the disk behind `mount`, if it has one.
pub fn disk_folder(mount: &Mount) -> Option<PathBuf> {
    let by_number = Path::new("/sys/dev/block").join(&mount.device);
    // btrfs mounts have numbers of their own, and name their disk only as the source.
    let by_name = || {
        let node = mount
            .source
            .as_path()
            .strip_prefix("/dev")
            .map(|rest| Path::new("/dev").join(rest));
        Some(Path::new("/sys/class/block").join(node.ok()?.canonicalize().ok()?.file_name()?))
    };
    let folder = Some(by_number)
        .filter(|folder| folder.exists())
        .or_else(by_name)?;
    Some(whole_disk(&folder))
}

/// The longest prefetch that the kernel neither cuts short nor splits.
pub fn largest_request(mount: &Mount) -> u32 {
    let number = |folder: &Path, name| attribute(folder, name)?.parse::<u64>().ok();
    let of_disk = || {
        let queue = disk_folder(mount)
            .filter(|_| mount.kind != "btrfs")?
            .join("queue");
        // Prefetched pages are seldom neighbours in memory, so each takes a segment.
        let by_segments = number(&queue, "max_segments")? * rustix::param::page_size() as u64;
        Some(by_segments.min(number(&queue, "max_sectors_kb")? << 10))
    };
    let of_readahead = || {
        Some(
            number(
                &Path::new("/sys/class/bdi").join(&mount.device),
                "read_ahead_kb",
            )? << 10,
        )
    };
    let bytes = of_disk()
        .or_else(of_readahead)
        .filter(|&bytes| bytes > 0)
        .unwrap_or(SAFE_REQUEST_BYTES);
    Pages::covering(0, bytes.min(2 << 20)).end
}

/// A running estimate of one device.
#[derive(Debug)]
pub struct Device {
    cost: Cost,
    /// The time between completions when the device is busy, less that of the transfers.
    interval_s: Option<f64>,
    latencies: VecDeque<f64>,
    lone_latencies: VecDeque<f64>,
    processors: usize,
}

impl Device {
    /// Without a profile the first guess lies between a disk and a flash drive.
    pub fn new(profile: Option<&Profile>, largest: u32) -> Self {
        let middling = Cost {
            latency_s: 2e-3,
            occupancy_s: 2e-3,
            bytes_per_s: 150e6,
            largest,
        };
        let cost = Cost {
            largest,
            ..profile.map_or(middling, Cost::from)
        };
        Self {
            cost,
            interval_s: profile.map(|_| cost.occupancy_s),
            latencies: profile.map(|_| cost.latency_s).into_iter().collect(),
            lone_latencies: profile.map(|_| cost.latency_s).into_iter().collect(),
            processors: std::thread::available_parallelism().map_or(1, usize::from),
        }
    }

    pub fn cost(&self) -> Cost {
        self.cost
    }

    pub fn set_largest(&mut self, pages: u32) {
        self.cost.largest = pages;
    }

    /// How many requests may be in flight.
    pub fn depth(&self) -> usize {
        self.cost.depth()
    }

    /// How many threads are worth having at work. On a quick device they hardly wait, and many
    /// would only keep the program from running.
    pub fn threads(&self) -> usize {
        if self.cost.is_quick() {
            2 * self.processors + 2
        } else {
            usize::MAX
        }
    }

    /// Takes in that a request for `bytes` took `elapsed`, with `in_flight` at the device in all.
    pub fn measured(&mut self, bytes: u64, elapsed: Duration, in_flight: usize) {
        let elapsed_s = elapsed.as_secs_f64().max(1e-6);
        // A slow transfer says nothing, but a quick one proves what the device can do.
        self.cost.bytes_per_s = self.cost.bytes_per_s.max(0.5 * bytes as f64 / elapsed_s);
        let sample_s = elapsed_s / in_flight.max(1) as f64 - bytes as f64 / self.cost.bytes_per_s;
        let interval_s = self.interval_s.get_or_insert(self.cost.occupancy_s);
        *interval_s += (sample_s - *interval_s) * RATE;
        self.waited(elapsed);
    }

    /// Whether [`Self::waited_alone`] has been called. Without that, the queue that the agent makes
    /// would pass for latency, and call for a longer queue still.
    pub fn is_gauged(&self) -> bool {
        !self.lone_latencies.is_empty()
    }

    /// Takes in that a request with none of the agent's ahead of it took `elapsed`.
    pub fn waited_alone(&mut self, elapsed: Duration) {
        self.lone_latencies
            .push_front(elapsed.as_secs_f64().max(1e-6));
        self.lone_latencies.truncate(LONE_SAMPLES);
        self.waited(elapsed);
    }

    /// Takes in that some request took `elapsed`.
    pub fn waited(&mut self, elapsed: Duration) {
        self.latencies.push_front(elapsed.as_secs_f64().max(1e-6));
        self.latencies.truncate(SAMPLES);
        let one_in = |samples: &VecDeque<f64>, part: usize| {
            let mut samples: Vec<f64> = samples.iter().copied().collect();
            let rank = samples.len().checked_sub(1)? / part;
            Some(*samples.select_nth_unstable_by(rank, f64::total_cmp).1)
        };
        let estimates = [
            one_in(&self.latencies, ONE_FLUKE_IN),
            one_in(&self.lone_latencies, ONE_LONE_FLUKE_IN),
        ];
        let latency_s = estimates.into_iter().flatten().fold(f64::MAX, f64::min);
        self.cost.latency_s = latency_s;
        self.cost.occupancy_s = self
            .interval_s
            .unwrap_or(latency_s)
            .clamp(latency_s / Cost::MOST_DEPTH as f64, latency_s);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Keeps a device busy that serves `overlap` requests at a time in `latency_ms` each.
    fn settle(latency_ms: u64, overlap: usize) -> Device {
        let mut device = Device::new(None, 128);
        device.waited_alone(Duration::from_millis(latency_ms));
        for _ in 0..200 {
            let in_flight = device.depth();
            let elapsed = Duration::from_millis(latency_ms * in_flight.div_ceil(overlap) as u64);
            device.measured(4096, elapsed, in_flight);
        }
        device
    }

    #[test]
    fn a_queue_of_the_agents_own_making_does_not_pass_for_latency() {
        let mut device = Device::new(None, 128);
        device.waited_alone(Duration::from_millis(2));
        (0..2000).for_each(|_| device.measured(512 << 10, Duration::from_millis(16), 4));
        assert_eq!(device.cost().latency_s, 0.002);
    }

    #[test]
    fn nor_does_a_queue_of_the_programs() {
        let mut device = Device::new(None, 128);
        for round in 0..500 {
            device.waited_alone(Duration::from_millis(if round % 10 == 0 { 8 } else { 16 }));
            (0..20).for_each(|_| device.waited(Duration::from_millis(100)));
        }
        assert_eq!(device.cost().latency_s, 0.008);
    }

    #[test]
    fn a_disk_arm_gets_a_short_queue_and_a_network_a_long_one() {
        let (arm, network) = (settle(10, 1), settle(2, 4));
        assert_eq!((arm.depth(), arm.cost().latency_s), (3, 0.010));
        assert_eq!((network.depth(), network.cost().latency_s), (32, 0.002));
        assert!((network.cost().occupancy_s - 0.0005).abs() < 5e-5);
        assert!(arm.cost().is_slow() && !network.cost().is_slow());
    }
}
