//! Shriver, Small and Smith's analytic model of sequential reads ("Why does file system
//! prefetching work?", 1999), extended to devices whose requests overlap or are throttled.
//!
//! `pattern` counts the requests that reading one file makes, and [`predict`] prices them.

pub mod paper;
mod pattern;
mod workload;

use engine::profile::Profile;
use serde::Serialize;

use self::pattern::Pattern;
pub use self::workload::{Layout, Workload};
use crate::simulate::Discipline;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the device is impossible: {0}")]
    Device(String),
    #[error("{0}")]
    Workload(&'static str),
}

/// The mean time of one read call, and the four parts that add up to it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Response {
    pub response_s: f64,
    pub overhead_s: f64,
    pub positioning_s: f64,
    pub transfer_s: f64,
    /// The call itself, and the copy to the reader.
    pub file_system_s: f64,
    /// Until every stream has read its file, computation included.
    pub elapsed_s: f64,
    /// Of all streams together.
    pub bytes_per_s: f64,
}

/// Seconds at the device.
#[derive(Clone, Copy)]
struct Cost {
    overhead: f64,
    positioning: f64,
    transfer: f64,
}

impl Cost {
    fn total(self) -> f64 {
        self.overhead + self.positioning + self.transfer
    }

    fn times(self, factor: f64) -> Self {
        Self {
            overhead: self.overhead * factor,
            positioning: self.positioning * factor,
            transfer: self.transfer * factor,
        }
    }
}

/// Predicts `workload` on `device`, with the readahead size and cache segments of its profile.
pub fn predict(device: &Profile, workload: &Workload) -> Result<Response, Error> {
    device.check().map_err(Error::Device)?;
    workload.check().map_err(Error::Workload)?;
    let pattern = Pattern::of(device, workload);
    let calls = workload.file_bytes as f64 / workload.request_bytes as f64;
    let cost = all_streams(device, workload, &pattern);

    // Computation hides all of a stream's own reading but the part that nothing asked for early.
    let lone = Workload {
        streams: 1,
        ..*workload
    };
    let exposed = all_streams(device, &lone, &pattern).total() * pattern.share_on_demand;
    let compute = workload.compute_s * calls;
    let wait = (cost.total() - compute).max(exposed.min(cost.total()));
    let per_call = cost.times(wait / cost.total() / calls);

    let copy = (device.copy_bytes_per_s).map_or(0.0, |rate| workload.request_bytes as f64 / rate);
    // The paper's streams take turns on one processor (its equation 5); today's each have one.
    let sharing = match workload.layout {
        Layout::Ffs => f64::from(workload.streams),
        Layout::Extents => 1.0,
    };
    let file_system_s = (device.call_s + copy) * sharing;
    let response_s = per_call.total() + file_system_s;
    let elapsed_s = response_s * calls + compute;
    Ok(Response {
        response_s,
        overhead_s: per_call.overhead,
        positioning_s: per_call.positioning,
        transfer_s: per_call.transfer,
        file_system_s,
        elapsed_s,
        bytes_per_s: f64::from(workload.streams) * workload.file_bytes as f64 / elapsed_s,
    })
}

/// How long the device takes to deliver every stream's file.
fn all_streams(device: &Profile, workload: &Workload, pattern: &Pattern) -> Cost {
    let streams = f64::from(workload.streams);
    let bytes = streams * pattern.bytes;
    let followed = workload.streams <= device.cache_segments;
    let positioned = if followed {
        pattern.clusters
    } else {
        pattern.turns
    };
    let from_media = match device.positioning_s > 0.0 {
        true => (positioned / pattern.turns).min(1.0),
        false => 0.0,
    };
    let media_rate = device.bus_rate().min(device.bytes_per_s);
    let overhead = device.latency_s - device.round_trip_s - device.positioning_s;
    let in_series = Cost {
        overhead: streams * pattern.requests * overhead,
        positioning: positioning(device, workload, pattern, positioned),
        transfer: bytes * (from_media / media_rate + (1.0 - from_media) / device.bus_rate()),
    };

    let in_flight = streams * pattern.in_flight;
    let mut cost = in_series.times(1.0 / device.overlap_at(in_flight));
    let on_link = device.link_bytes_per_s.map_or(0.0, |rate| bytes / rate);
    let round_trips = streams * pattern.requests * device.round_trip_s;
    // With too few requests in flight to cover the network, the disk idles for the difference.
    let idle = ((in_series.total() + on_link + round_trips) / in_flight - cost.total()).max(0.0);
    if idle > 0.0 && on_link + round_trips > 0.0 {
        cost.overhead += idle * round_trips / (on_link + round_trips);
        cost.transfer += idle * on_link / (on_link + round_trips);
    }
    // No byte moves, and so no throttle refills, before the first request has been served.
    let throttled = overhead + (bytes - device.burst_bytes as f64) / device.bytes_per_s;
    cost.transfer += (throttled.max(on_link) - cost.total()).max(0.0);
    cost
}

/// The positioning for all streams, each of which needs it `positioned` times for its data.
fn positioning(device: &Profile, workload: &Workload, pattern: &Pattern, positioned: f64) -> f64 {
    let streams = f64::from(workload.streams);
    let rotation = device.positioning_s - device.seek_s;
    // The files lie at random places. An elevator visits them in order, and then returns.
    let (to_next_file, back_to_first) = match (workload.streams, workload.scheduler) {
        (1, _) => (0.0, 0.0),
        (_, Discipline::Fcfs) => (device.seek_s, device.seek_s),
        (_, Discipline::Clook) => (
            device.seek_over(1.0 / (streams + 1.0)),
            device.seek_over((streams - 1.0) / (streams + 1.0)),
        ),
    };
    let for_data = positioned * (rotation + to_next_file);
    let for_indirect_blocks = pattern.indirect_blocks * device.positioning_s;
    streams * (for_data + for_indirect_blocks) + pattern.turns * back_to_first
}

/// The smallest readahead size that comes within a tenth of the best rate, both for one long
/// sequential read and for four at once. A larger one only wastes more on short reads.
pub fn recommend_readahead(device: &Profile) -> Result<u64, Error> {
    let sizes: Vec<u64> = (14..=24).map(|power| 1 << power).collect();
    let mut recommended = 0;
    for streams in [1, 4] {
        let workload = Workload {
            file_bytes: 1 << 30,
            request_bytes: 4096,
            streams,
            ..Workload::default()
        };
        let rate = |&readahead_bytes: &u64| {
            let device = Profile {
                readahead_bytes,
                ..device.clone()
            };
            Ok(predict(&device, &workload)?.bytes_per_s)
        };
        let rates: Vec<f64> = sizes.iter().map(rate).collect::<Result<_, Error>>()?;
        let best = rates.iter().copied().fold(0.0, f64::max);
        let enough = rates.iter().position(|&rate| rate >= 0.9 * best);
        recommended = recommended.max(sizes[enough.unwrap_or(0)]);
    }
    Ok(recommended)
}

#[cfg(test)]
mod tests;
