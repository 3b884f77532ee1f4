//! Device profiles: how long reads take. The model, the simulator and the agent all use them.
//!
//! A profile is a JSON file. `forefetch calibrate` writes one, and some are built in.

mod builtin;

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

/// The devices that [`Profile::builtin`] knows.
pub const NAMES: [&str; 5] = ["hdd", "network", "local", "ssd", "spindle"];

/// A device. Every field after `largest_request_bytes` may be left out of the file.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Profile {
    pub name: String,
    /// What a request at a random place takes on the idle device, before its first byte moves.
    pub latency_s: f64,
    /// The sustained rate of all requests together.
    pub bytes_per_s: f64,
    /// How many requests' latencies overlap when the device is kept busy. A disk arm has 1.
    pub overlap: f64,
    /// A longer read is split, and each part pays the latency.
    pub largest_request_bytes: u64,
    /// The mount point under which it was measured.
    #[serde(default)]
    pub mount_point: Option<PathBuf>,
    /// The kernel's readahead size for the device.
    #[serde(default = "linux_readahead")]
    pub readahead_bytes: u64,
    /// The overlap with 2, 4, 8, ... requests in flight, if it takes more than `overlap` of them
    /// to reach `overlap`.
    #[serde(default)]
    pub overlap_by_depth: Vec<f64>,
    /// The part of the latency that is spent on a network, where any number of requests overlap.
    #[serde(default)]
    pub round_trip_s: f64,
    /// The rate of that network, which the data crosses after it has left the disk.
    #[serde(default)]
    pub link_bytes_per_s: Option<f64>,
    /// The part of the latency that a request saves if the device has read ahead for it.
    #[serde(default)]
    pub positioning_s: f64,
    /// The part of the positioning that depends on distance, at the mean distance of a third.
    #[serde(default)]
    pub seek_s: f64,
    /// How many sequential streams the device's own cache follows.
    #[serde(default = "one")]
    pub cache_segments: u32,
    /// The rate of a single request, as from the device's own cache, if it is not the sustained one.
    #[serde(default)]
    pub bus_bytes_per_s: Option<f64>,
    /// What a throttled device, such as a cloud volume, lets through at the bus rate after a rest.
    #[serde(default)]
    pub burst_bytes: u64,
    /// What a read call takes when its data is cached, without the copy.
    #[serde(default)]
    pub call_s: f64,
    /// The rate at which cached data is copied to the reader, if it is known.
    #[serde(default)]
    pub copy_bytes_per_s: Option<f64>,
}

fn linux_readahead() -> u64 {
    128 << 10
}

fn one() -> u32 {
    1
}

impl Profile {
    /// How many requests must be in flight to get the whole `overlap`.
    pub fn depth(&self) -> u32 {
        match self.overlap_by_depth.len() {
            0 => self.overlap.ceil() as u32,
            doublings => 1 << doublings,
        }
    }

    /// How many latencies overlap with `in_flight` requests at the device; at least 1.
    pub fn overlap_at(&self, in_flight: f64) -> f64 {
        let in_flight = in_flight.max(1.0);
        if self.overlap_by_depth.is_empty() {
            return in_flight.min(self.overlap);
        }
        let (mut depth, mut overlap) = (1.0, 1.0);
        for &next in &self.overlap_by_depth {
            if in_flight <= depth * 2.0 {
                return overlap + (next - overlap) * (in_flight - depth) / depth;
            }
            (depth, overlap) = (depth * 2.0, next);
        }
        overlap
    }

    /// The seconds that a seek across `distance` takes, where the whole disk is 1.
    ///
    /// An arm speeds up and brakes, hence the root. Even the shortest move takes about a
    /// millisecond to settle.
    pub fn seek_over(&self, distance: f64) -> f64 {
        let settle = self.seek_s.min(1e-3);
        settle + (self.seek_s - settle) * (3.0 * distance).sqrt()
    }

    /// The rate of one request while nothing throttles it.
    pub fn bus_rate(&self) -> f64 {
        self.bus_bytes_per_s.unwrap_or(self.bytes_per_s)
    }

    /// Says which value no device could have, if there is one.
    pub fn check(&self) -> Result<(), String> {
        let within = |key: &str, value: f64, low: f64, high: f64| {
            if (low..=high).contains(&value) {
                return Ok(());
            }
            Err(format!(
                "{key} is {value}, and must be from {low} to {high}"
            ))
        };
        let rate = |key, value| within(key, value, 100.0, 1e13);
        let size = |key, value: u64, low| within(key, value as f64, low, f64::from(1 << 30));
        within("latency_s", self.latency_s, 0.0, 600.0)?;
        rate("bytes_per_s", self.bytes_per_s)?;
        within("overlap", self.overlap, 1.0, 1024.0)?;
        size("largest_request_bytes", self.largest_request_bytes, 512.0)?;
        size("readahead_bytes", self.readahead_bytes, 0.0)?;
        size("burst_bytes", self.burst_bytes, 0.0)?;
        let doublings = self.overlap_by_depth.len() as f64;
        within("the length of overlap_by_depth", doublings, 0.0, 10.0)?;
        for &overlap in &self.overlap_by_depth {
            within("a value of overlap_by_depth", overlap, 1.0, self.overlap)?;
        }
        within("round_trip_s", self.round_trip_s, 0.0, self.latency_s)?;
        self.link_bytes_per_s
            .map_or(Ok(()), |value| rate("link_bytes_per_s", value))?;
        let at_the_disk = self.latency_s - self.round_trip_s;
        within("positioning_s", self.positioning_s, 0.0, at_the_disk)?;
        within("seek_s", self.seek_s, 0.0, self.positioning_s)?;
        within("cache_segments", self.cache_segments.into(), 0.0, 1024.0)?;
        rate("bus_bytes_per_s", self.bus_rate())?;
        within("call_s", self.call_s, 0.0, 1.0)?;
        self.copy_bytes_per_s
            .map_or(Ok(()), |value| rate("copy_bytes_per_s", value))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn overlap_follows_the_measured_curve_and_then_levels_off() {
        let mut profile = Profile::new("a", 0.002, 1e8, 4.0);
        assert_eq!((profile.overlap_at(3.0), profile.depth()), (3.0, 4));
        assert_eq!(profile.overlap_at(9.0), 4.0);
        profile.overlap_by_depth = vec![1.5, 2.0, 4.0];
        let overlaps = [0.0, 2.0, 3.0, 8.0, 99.0].map(|depth| profile.overlap_at(depth));
        assert_eq!(overlaps, [1.0, 1.5, 1.75, 4.0, 4.0]);
        assert_eq!(profile.depth(), 8);
    }
}
