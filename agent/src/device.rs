//! What a device's requests cost, from what the kernel says and what the agent has measured.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::time::Duration;

use store::Pages;
use store::planner::requests::Cost;
use store::profile::Profile;

use crate::mounts::Mount;
use crate::power::{attribute, whole_disk};

/// The longest that a program's own read should have to queue behind prefetches.
const QUEUE_S: f64 = 0.032;
/// A quick device has less latency than this, and a slow one spends more on each request.
const QUICK_S: f64 = 500e-6;
const SLOW_S: f64 = 4e-3;
const DEPTHS: std::ops::RangeInclusive<usize> = 2..=32;
/// The latency is taken from the quickest of this many requests, as the others stood in a queue.
const SAMPLES: usize = 1024;
/// The very quickest may never have reached the device.
const ONE_FLUKE_IN: usize = 100;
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
            processors: std::thread::available_parallelism().map_or(1, usize::from),
        }
    }

    pub fn cost(&self) -> Cost {
        self.cost
    }

    pub fn set_largest(&mut self, pages: u32) {
        self.cost.largest = pages;
    }

    /// Whether it is like a disk arm, where only the number of requests matters.
    pub fn is_slow(&self) -> bool {
        self.cost.occupancy_s >= SLOW_S
    }

    /// How many requests may be in flight.
    pub fn depth(&self) -> usize {
        ((QUEUE_S / self.cost.occupancy_s) as usize).clamp(*DEPTHS.start(), *DEPTHS.end())
    }

    /// How many bytes may be in flight: a few times what the device moves in one latency. More
    /// would be no faster, and every look-up would queue behind them.
    pub fn flight_bytes(&self) -> u64 {
        ((4.0 * self.cost.latency_s * self.cost.bytes_per_s) as u64).max(1 << 20)
    }

    /// How many threads are worth having at work. On a quick device they hardly wait, and many
    /// would only keep the program from running.
    pub fn threads(&self) -> usize {
        if self.cost.latency_s < QUICK_S {
            self.processors + 1
        } else {
            usize::MAX
        }
    }

    /// Needs that are this close in time are served together, in fewer requests. That costs the
    /// order of need, which a slow device can spare: the program is done long before it is.
    pub fn window(&self) -> Duration {
        Duration::from_secs_f64(self.cost.latency_s * if self.is_slow() { 200.0 } else { 5.0 })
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

    /// Takes in that some request took `elapsed`.
    pub fn waited(&mut self, elapsed: Duration) {
        self.latencies.push_front(elapsed.as_secs_f64().max(1e-6));
        self.latencies.truncate(SAMPLES);
        let mut samples: Vec<f64> = self.latencies.iter().copied().collect();
        let rank = samples.len() / ONE_FLUKE_IN;
        let latency_s = *samples.select_nth_unstable_by(rank, f64::total_cmp).1;
        self.cost.latency_s = latency_s;
        self.cost.occupancy_s = self
            .interval_s
            .unwrap_or(latency_s)
            .clamp(latency_s / *DEPTHS.end() as f64, latency_s);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Keeps a device busy that serves `overlap` requests at a time in `latency_ms` each.
    fn settle(latency_ms: u64, overlap: usize) -> Device {
        let mut device = Device::new(None, 128);
        for round in 0..200 {
            let in_flight = if round == 0 { 1 } else { device.depth() };
            let elapsed = Duration::from_millis(latency_ms * in_flight.div_ceil(overlap) as u64);
            device.measured(4096, elapsed, in_flight);
        }
        device
    }

    #[test]
    fn a_disk_arm_gets_a_short_queue_and_a_network_a_long_one() {
        let (arm, network) = (settle(10, 1), settle(2, 4));
        assert_eq!((arm.depth(), arm.cost().latency_s), (3, 0.010));
        assert_eq!((network.depth(), network.cost().latency_s), (32, 0.002));
        assert!((network.cost().occupancy_s - 0.0005).abs() < 5e-5);
        assert!(arm.is_slow() && !network.is_slow());
    }
}
