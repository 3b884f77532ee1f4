//! Which reads to time, and what their times say about the device.

use std::io;

use engine::PAGE_BYTES;
use engine::profile::Profile;

use super::sample::GRAIN;

/// Each figure is the median of this many trials, taken at different moments.
const ROUNDS: usize = 3;
const DEPTHS: [u32; 5] = [2, 4, 8, 16, 32];
/// Less than this is noise.
const LEAST_OVERLAP: f64 = 1.15;
const MEDIUM_BYTES: u64 = 128 << 10;
/// About how many trials a calibration has.
pub(super) const TRIALS: u32 = ROUNDS as u32 * 16;

#[derive(Clone, Copy, Debug)]
pub(super) enum Order {
    Random,
    Nearby,
    /// So many sequential streams, in turn.
    Streams(u32),
    /// Random, but paced like readahead: each thread starts a read, then awaits its previous one.
    Paired,
}

/// Reads of `bytes`, a power of two, with `depth` of them in flight.
#[derive(Clone, Copy, Debug)]
pub(super) struct Trial {
    pub order: Order,
    pub bytes: u64,
    pub depth: u32,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Timing {
    /// For as many reads as are in flight, in the steady state.
    pub mean_s: f64,
    /// The same without the slowest and the quickest tenth, which show other work on the machine.
    pub typical_s: f64,
    pub reads: u64,
    pub elapsed_s: f64,
}

pub(super) trait Bench {
    fn time(&self, trial: Trial) -> io::Result<Timing>;
    /// Leaves the device idle for a while.
    fn rest(&self);
}

fn trial(order: Order, bytes: u64, depth: u32) -> Trial {
    Trial {
        order,
        bytes,
        depth,
    }
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// The typical time of one read in each of `trials`.
fn typical<const N: usize>(bench: &impl Bench, trials: [Trial; N]) -> io::Result<[f64; N]> {
    let mut times = [const { Vec::new() }; N];
    for _ in 0..ROUNDS {
        for (trial, times) in trials.iter().zip(&mut times) {
            times.push(bench.time(*trial)?.typical_s);
        }
    }
    Ok(times.map(median))
}

/// Fills in what can be measured of `profile`.
pub(super) fn fit(bench: &impl Bench, mut profile: Profile) -> io::Result<Profile> {
    let [random, sequential, medium] = typical(
        bench,
        [
            trial(Order::Random, PAGE_BYTES, 1),
            trial(Order::Streams(1), PAGE_BYTES, 1),
            trial(Order::Streams(1), MEDIUM_BYTES, 1),
        ],
    )?;
    let bus_rate = (MEDIUM_BYTES - PAGE_BYTES) as f64 / (medium - sequential).max(1e-5);
    profile.latency_s = (random - PAGE_BYTES as f64 / bus_rate).max(random / 2.0);
    if sequential < random * 0.75 {
        profile.positioning_s = (random - sequential).min(profile.latency_s);
        fit_arm(bench, &mut profile, random)?;
    }
    fit_overlap(bench, &mut profile, random)?;
    fit_rate(bench, &mut profile, bus_rate)?;
    match refine_shallow_overlap(bench, &mut profile) {
        Err(error) if error.kind() != io::ErrorKind::Unsupported => Err(error),
        _ => Ok(profile),
    }
}

fn fit_arm(bench: &impl Bench, profile: &mut Profile, random: f64) -> io::Result<()> {
    let [nearby] = typical(bench, [trial(Order::Nearby, PAGE_BYTES, 1)])?;
    profile.seek_s = (random - nearby).clamp(0.0, profile.positioning_s);
    for streams in DEPTHS {
        let timing = bench.time(trial(Order::Streams(streams), PAGE_BYTES, 1))?;
        if timing.typical_s > random - profile.positioning_s / 2.0 {
            break;
        }
        profile.cache_segments = streams;
    }
    Ok(())
}

fn fit_overlap(bench: &impl Bench, profile: &mut Profile, alone: f64) -> io::Result<()> {
    let (mut overlaps, mut most) = (Vec::new(), 1.0_f64);
    for depth in DEPTHS {
        let [time] = typical(bench, [trial(Order::Random, PAGE_BYTES, depth)])?;
        // More requests in flight never make a device slower but by chance.
        most = most.max(f64::from(depth) * (alone / time).min(1.0));
        overlaps.push(most);
        if depth >= 8 && most < LEAST_OVERLAP {
            return Ok(());
        }
    }
    let levelled = overlaps.iter().position(|&overlap| overlap >= most * 0.9);
    overlaps.truncate(levelled.map_or(0, |at| at + 1));
    profile.overlap = overlaps.last().copied().unwrap_or(1.0);
    profile.overlap_by_depth = overlaps;
    Ok(())
}

fn fit_rate(bench: &impl Bench, profile: &mut Profile, bus_rate: f64) -> io::Result<()> {
    let bytes = 1 << profile.largest_request_bytes.min(GRAIN).ilog2();
    let depth = profile.depth().min(8);
    let (mut rates, mut bursts) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        bench.rest();
        let timing = bench.time(trial(Order::Streams(1), bytes, depth))?;
        let rate = (bytes * u64::from(depth)) as f64 / timing.mean_s;
        rates.push(rate);
        bursts.push((timing.reads * bytes) as f64 - rate * (timing.elapsed_s - profile.latency_s));
    }
    let (rate, burst) = (median(rates), median(bursts));
    // If the latency alone explains the rate, the device has shown no limit but that of the bus.
    let unthrottled =
        bytes as f64 / (profile.latency_s - profile.positioning_s + bytes as f64 / bus_rate);
    if profile.overlap == 1.0 && rate > 0.85 * unthrottled {
        profile.bytes_per_s = bus_rate.max(rate);
        return Ok(());
    }
    if bus_rate > 2.0 * rate {
        profile.burst_bytes = (burst as u64).clamp(bytes, 1 << 30);
    }
    (profile.bytes_per_s, profile.bus_bytes_per_s) = (rate, Some(bus_rate));
    Ok(())
}

/// A short queue is mostly the readahead of one or two streams, whose requests come in another
/// pattern than those of independent readers. A device behind a network is sensitive to that.
fn refine_shallow_overlap(bench: &impl Bench, profile: &mut Profile) -> io::Result<()> {
    if profile.overlap_by_depth.len() < 2 {
        return Ok(());
    }
    let alone = profile.latency_s + MEDIUM_BYTES as f64 / profile.bus_rate();
    for (depth, overlap) in [2, 4].into_iter().zip(&mut profile.overlap_by_depth) {
        // Such reads fall in and out of step, so it takes long to see their mean.
        let once = |_| {
            Ok(bench
                .time(trial(Order::Paired, MEDIUM_BYTES, depth))?
                .mean_s)
        };
        let times = (0..3 * ROUNDS).map(once).collect::<io::Result<_>>()?;
        let per_s = f64::from(depth) / median(times);
        let is_throttled = per_s * MEDIUM_BYTES as f64 > 0.9 * profile.bytes_per_s;
        if !is_throttled {
            *overlap = (alone * per_s).clamp(1.0, profile.overlap.min(depth.into()));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Answers as the device of a profile would, without noise.
    impl Bench for Profile {
        fn time(&self, trial: Trial) -> io::Result<Timing> {
            let saved = match trial.order {
                Order::Streams(streams) if streams <= self.cache_segments => self.positioning_s,
                Order::Nearby => self.seek_s,
                _ => 0.0,
            };
            let (bytes, depth) = (trial.bytes as f64, f64::from(trial.depth));
            let service = self.latency_s - saved + bytes / self.bus_rate();
            let mean_s = depth * (service / self.overlap_at(depth)).max(bytes / self.bytes_per_s);
            Ok(Timing {
                mean_s,
                typical_s: mean_s,
                reads: 100 * u64::from(trial.depth),
                elapsed_s: 100.0 * mean_s,
            })
        }

        fn rest(&self) {}
    }

    fn calibrated(name: &str) -> (Profile, Profile) {
        let device = Profile::builtin(name).unwrap();
        let found = fit(&device, Profile::new(name, 0.0, 1e9, 1.0)).unwrap();
        assert_eq!(found.check(), Ok(()));
        (device, found)
    }

    fn assert_near(found: f64, real: f64) {
        assert!((found / real - 1.0).abs() < 0.03, "{found} for {real}");
    }

    #[test]
    fn the_arm_and_the_segments_of_a_disk_are_found() {
        let (device, found) = calibrated("spindle");
        assert_near(found.latency_s, device.latency_s);
        assert_near(found.positioning_s, device.positioning_s);
        assert_near(found.seek_s, device.seek_s);
        assert_near(found.bytes_per_s, device.bytes_per_s);
        assert_eq!((found.cache_segments, found.overlap), (4, 1.0));
    }

    #[test]
    fn a_rate_that_the_latency_explains_is_no_throttle() {
        let (device, found) = calibrated("hdd");
        assert_near(found.bytes_per_s, device.bus_rate());
        assert_eq!(found.burst_bytes, 0);
    }

    #[test]
    fn the_overlap_and_the_throttle_of_a_network_disk_are_found() {
        let (device, found) = calibrated("network");
        assert_near(found.overlap, device.overlap);
        assert_near(found.bytes_per_s, device.bytes_per_s);
        assert_near(found.bus_rate(), device.bus_rate());
        assert_eq!((found.depth(), found.positioning_s), (16, 0.0));
    }
}
