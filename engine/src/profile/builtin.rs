//! The devices that `--device` knows by name.

use super::Profile;

impl Profile {
    /// A plain device, on which a request takes latency + bytes / rate.
    pub fn new(name: &str, latency_s: f64, bytes_per_s: f64, overlap: f64) -> Self {
        Self {
            name: name.to_owned(),
            latency_s,
            bytes_per_s,
            overlap,
            largest_request_bytes: 512 << 10,
            mount_point: None,
            readahead_bytes: super::linux_readahead(),
            overlap_by_depth: Vec::new(),
            round_trip_s: 0.0,
            link_bytes_per_s: None,
            positioning_s: 0.0,
            seek_s: 0.0,
            cache_segments: 1,
            bus_bytes_per_s: None,
            burst_bytes: 0,
            call_s: 1e-6,
            copy_bytes_per_s: Some(5e9),
        }
    }

    /// One of [`NAMES`](super::NAMES). The first three are the benchmark's disks, as a reader sees them: with
    /// the cost of the software that emulates them, and throttled by the same token bucket.
    pub fn builtin(name: &str) -> Option<Self> {
        let throttled = |latency_s, bytes_per_s: f64, overlap| Self {
            bus_bytes_per_s: Some(8e8),
            burst_bytes: (bytes_per_s * 0.02) as u64,
            ..Self::new(name, latency_s, bytes_per_s, overlap)
        };
        match name {
            "hdd" => Some(Self {
                bus_bytes_per_s: Some(4e8),
                ..throttled(8.6e-3, 157e6, 1.0)
            }),
            "network" => Some(Self {
                overlap_by_depth: vec![1.2, 1.7, 3.0, 3.5],
                ..throttled(2.33e-3, 131e6, 3.5)
            }),
            "local" => Some(Self::new(name, 60e-6, 1e9, 2.0)),
            "ssd" => Some(Self::new(name, 100e-6, 550e6, 8.0)),
            // Unlike `hdd` it has an arm, so the order of requests and its cache segments matter.
            "spindle" => Some(Self {
                positioning_s: 12.7e-3,
                seek_s: 8.5e-3,
                cache_segments: 4,
                ..Self::new(name, 12.9e-3, 150e6, 1.0)
            }),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::profile::NAMES;

    #[test]
    fn every_built_in_device_is_a_possible_one() {
        for name in NAMES {
            assert_eq!(Profile::builtin(name).unwrap().check(), Ok(()), "{name}");
        }
    }
}
