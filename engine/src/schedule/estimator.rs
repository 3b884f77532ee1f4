//! A running estimate of one device's cost, from how long its requests take.

use std::collections::VecDeque;
use std::time::Duration;

use super::cost::{Cost, Device};
use super::way::{Trial, Ways};
use crate::tuning::schedule::{
    FIRST_BYTES_PER_S, FIRST_CONCURRENCY, FIRST_LATENCY_S, LATENCY_SAMPLES, LONE_LATENCY_SAMPLES,
    MAX_UNSURE_LATENCY_S, QUEUED_DEPTH, SMOOTHING,
};

#[derive(Debug)]
pub struct Estimator {
    pub device: Device,
    pub ways: Ways,
    cost: Cost,
    /// The time between completions when the device is busy, less that of the transfers.
    interval_s: Option<f64>,
    /// The mean time of requests that had at most one other beside them, less their transfers.
    response_s: Option<f64>,
    latencies: VecDeque<f64>,
    lone_latencies: VecDeque<f64>,
    /// The requests that have been valued before the latency was sure, and at how many seconds.
    provisional: (u64, f64),
}

impl Estimator {
    pub fn new(device: Device) -> Self {
        let samples = || device.profile.iter().map(|it| it.latency_s).collect();
        Self {
            device,
            ways: Ways::default(),
            cost: device.profile.unwrap_or(Cost {
                latency_s: FIRST_LATENCY_S,
                response_s: FIRST_LATENCY_S,
                concurrency: if device.has_server {
                    FIRST_CONCURRENCY
                } else {
                    1.0
                },
                occupancy_s: FIRST_LATENCY_S,
                bytes_per_s: FIRST_BYTES_PER_S,
                largest: device.largest,
                cluster: device.cluster,
                has_server: device.has_server,
            }),
            interval_s: device.profile.map(|it| it.occupancy_s),
            response_s: None,
            latencies: samples(),
            lone_latencies: samples(),
            provisional: (0, 0.0),
        }
    }

    pub fn cost(&self) -> Cost {
        Cost {
            largest: self.device.largest,
            cluster: self.device.cluster,
            has_server: self.device.has_server,
            ..self.cost
        }
    }

    /// Whether a request has been timed that had no prefetch ahead of it. Without that, the queue
    /// that prefetching makes would pass for latency, and call for a longer queue still.
    pub fn is_calibrated(&self) -> bool {
        !self.lone_latencies.is_empty()
    }

    /// Whether its occupancy has been measured. Until then it is only as good as one latency.
    pub fn has_timed_reads(&self) -> bool {
        self.interval_s.is_some()
    }

    /// How long a program would have waited for so many requests, one after the other.
    pub fn value_s(&mut self, requests: u64) -> f64 {
        let seconds = requests as f64 * self.valued_latency_s();
        self.provisional = (self.provisional.0 + requests, self.provisional.1 + seconds);
        seconds
    }

    /// By how much the values so far were too low. The first latencies are mostly those of a busy
    /// device, so values stay open to correction until there are enough samples.
    pub fn revalue_s(&mut self) -> f64 {
        let (requests, before_s) = std::mem::take(&mut self.provisional);
        let now_s = requests as f64 * self.valued_latency_s();
        if !self.is_sure() {
            self.provisional = (requests, now_s);
        }
        now_s - before_s
    }

    fn is_sure(&self) -> bool {
        self.device.profile.is_some()
            || self.ways.way().is_some()
            || self.lone_latencies.len() >= LONE_LATENCY_SAMPLES.0
    }

    fn valued_latency_s(&self) -> f64 {
        let most_s = if self.is_sure() {
            f64::MAX
        } else {
            MAX_UNSURE_LATENCY_S
        };
        self.cost.latency_s.min(most_s)
    }

    /// Takes in that a request for `bytes` took `elapsed`, with `in_flight` at the device in all.
    pub fn record_read(&mut self, bytes: u64, elapsed: Duration, in_flight: usize) {
        let elapsed_s = seconds(elapsed);
        // A slow transfer says nothing, but a quick one proves what the device can do.
        self.cost.bytes_per_s = self.cost.bytes_per_s.max(0.5 * bytes as f64 / elapsed_s);
        let (in_flight, transfer_s) = (
            in_flight.max(1) as f64,
            bytes as f64 / self.cost.bytes_per_s,
        );
        smooth(&mut self.interval_s, elapsed_s / in_flight - transfer_s);
        if in_flight <= 2.0 {
            smooth(&mut self.response_s, elapsed_s - transfer_s);
        }
        // By Little's law. A request that has not queued shows only the least that the device serves.
        let served = in_flight * ((self.cost.response_s + transfer_s) / elapsed_s).min(1.0);
        if served > self.cost.concurrency || served < in_flight / 2.0 {
            self.cost.concurrency += (served - self.cost.concurrency) * SMOOTHING;
        }
        self.record_latency(elapsed, false);
    }

    pub fn record_trial(&mut self, trial: Trial) {
        self.ways.record(trial);
        self.record_latency(trial.first.read, true);
    }

    /// Takes in that some request took `elapsed`, and whether it was the only prefetch.
    pub fn record_latency(&mut self, elapsed: Duration, was_alone: bool) {
        let mut latency_s = f64::MAX;
        for (samples, (most, one_in), counts) in [
            (&mut self.latencies, LATENCY_SAMPLES, true),
            (&mut self.lone_latencies, LONE_LATENCY_SAMPLES, was_alone),
        ] {
            if counts {
                samples.push_front(seconds(elapsed));
                samples.truncate(most);
            }
            let mut sorted = Vec::from(samples.clone());
            if let Some(last) = sorted.len().checked_sub(1) {
                let low = sorted.select_nth_unstable_by(last / one_in, f64::total_cmp);
                latency_s = latency_s.min(*low.1);
            }
        }
        let latency_s = self.ways.latency().map_or(latency_s, seconds);
        self.cost.latency_s = latency_s;
        self.cost.response_s = latency_s.max(self.response_s.unwrap_or(0.0));
        let least_s = latency_s / self.cost.concurrency.max(QUEUED_DEPTH as f64);
        let most_s = match self.device.has_server {
            true => latency_s / self.cost.concurrency,
            false => latency_s,
        };
        self.cost.occupancy_s = (self.interval_s.unwrap_or(most_s)).clamp(least_s, most_s);
    }
}

fn smooth(mean: &mut Option<f64>, sample: f64) {
    let mean = mean.get_or_insert(sample);
    *mean += (sample - *mean) * SMOOTHING;
}

fn seconds(elapsed: Duration) -> f64 {
    elapsed.as_secs_f64().max(1e-6)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn calibrated(latency_ms: u64) -> Estimator {
        let mut estimator = Estimator::new(Device::default());
        estimator.record_latency(Duration::from_millis(latency_ms), true);
        estimator
    }

    /// Keeps a device busy that serves `overlap` requests at a time in `latency_ms` each.
    fn settle(latency_ms: u64, overlap: usize) -> Cost {
        let mut estimator = calibrated(latency_ms);
        for _ in 0..200 {
            let in_flight = estimator.cost().depth();
            let elapsed = Duration::from_millis(latency_ms * in_flight.div_ceil(overlap) as u64);
            estimator.record_read(4096, elapsed, in_flight);
        }
        estimator.cost()
    }

    #[test]
    fn a_store_gets_more_requests_than_it_serves_at_once() {
        let depths = [8, 64, 1000].map(|overlap| settle(100, overlap).depth());
        assert!(
            (9..20).contains(&depths[0]) && (65..150).contains(&depths[1]),
            "{depths:?}"
        );
        assert_eq!(depths[2], 256);
    }

    #[test]
    fn so_does_a_volume_that_has_only_some_of_its_blocks_at_hand() {
        let mut estimator = calibrated(1);
        for request in 0..400 {
            let in_flight = if request < 4 {
                1
            } else {
                estimator.cost().depth()
            };
            let elapsed = Duration::from_millis(if request % 3 == 2 { 1 } else { 40 });
            estimator.record_read(4096, elapsed, in_flight);
        }
        let cost = estimator.cost();
        assert_eq!((cost.depth(), cost.latency_s), (256, 0.001));
        assert!(cost.flight_bytes() > 4 << 20);
    }

    #[test]
    fn a_queue_of_prefetches_does_not_pass_for_latency() {
        let mut estimator = calibrated(2);
        (0..2000).for_each(|_| estimator.record_read(512 << 10, Duration::from_millis(16), 4));
        assert_eq!(estimator.cost().latency_s, 0.002);
    }

    #[test]
    fn nor_does_a_queue_of_the_programs() {
        let mut estimator = calibrated(16);
        for round in 0..500 {
            let lone_ms = if round % 10 == 0 { 8 } else { 16 };
            estimator.record_latency(Duration::from_millis(lone_ms), true);
            (0..20).for_each(|_| estimator.record_latency(Duration::from_millis(100), false));
        }
        assert_eq!(estimator.cost().latency_s, 0.008);
    }

    #[test]
    fn early_values_follow_the_latency_until_that_is_sure() {
        let mut estimator = calibrated(6);
        let mut total_s = estimator.value_s(1000);
        for millis in [[2; 64], [9; 64]].concat() {
            estimator.record_latency(Duration::from_millis(millis), true);
            total_s += estimator.revalue_s();
        }
        assert!((total_s - 2.0).abs() < 1e-9, "{total_s}");
    }

    #[test]
    fn a_disk_arm_gets_a_short_queue_and_a_network_a_long_one() {
        let (arm, network) = (settle(10, 1), settle(2, 4));
        assert_eq!((arm.depth(), arm.latency_s), (3, 0.010));
        assert_eq!((network.depth(), network.latency_s), (32, 0.002));
        assert!((network.occupancy_s - 0.0005).abs() < 5e-5);
        assert!(arm.is_slow() && !network.is_slow());
    }
}
