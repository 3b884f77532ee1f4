//! Times direct reads of a sample.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::sync::Barrier;
use std::time::{Duration, Instant};

use rustix::fs::MemfdFlags;

use super::fit::{Bench, Order, Timing, Trial};
use super::pair::{Pair, aligned};
use super::sample::Sample;

/// However slow the device, each thread of a trial makes this many reads.
const LEAST_READS: usize = 3;
/// A few tracks of a disk: the arm stays, and the platter has to turn.
const NEARBY_BYTES: u64 = 4 << 20;

pub(super) struct Reads<'a> {
    sample: &'a Sample,
    /// How long each trial lasts.
    duration: Duration,
}

impl<'a> Reads<'a> {
    pub fn new(sample: &'a Sample, duration: Duration) -> Self {
        Self { sample, duration }
    }

    /// One thread's part of a trial: when each of its reads ended.
    fn read(&self, trial: Trial, start: &Barrier) -> io::Result<Vec<Instant>> {
        let mut memory = Vec::new();
        let buffer = aligned(&mut memory, trial.bytes);
        let slots = self.sample.bytes / trial.bytes;
        let streams = match trial.order {
            Order::Streams(count) => count as usize,
            _ => 1,
        };
        let mut places: Vec<u64> = (0..streams).map(|_| fastrand::u64(..slots)).collect();
        let mut times = Vec::new();
        start.wait();
        let started = Instant::now();
        while times.len() < LEAST_READS * streams || started.elapsed() < self.duration {
            let place = &mut places[times.len() % streams];
            *place = match trial.order {
                Order::Random | Order::Paired => fastrand::u64(..slots),
                // Backwards, where no device reads ahead.
                Order::Nearby => *place + slots - fastrand::u64(1..=NEARBY_BYTES / trial.bytes),
                Order::Streams(_) => *place + 1,
            } % slots;
            let (file, offset) = self.sample.locate(*place * trial.bytes);
            file.read_exact_at(buffer, offset)?;
            times.push(Instant::now());
        }
        Ok(times)
    }

    /// The same for two of the reads in flight.
    fn read_paired(&self, trial: Trial, start: &Barrier) -> io::Result<Vec<Instant>> {
        let pair = Pair::new(trial.bytes);
        start.wait();
        let (mut pair, started, mut times) = (pair?, Instant::now(), Vec::new());
        let place = || {
            self.sample
                .locate(fastrand::u64(..self.sample.bytes / trial.bytes) * trial.bytes)
        };
        pair.start(place())?;
        while times.len() < 2 * LEAST_READS || started.elapsed() < self.duration {
            pair.start(place())?;
            pair.await_older()?;
            times.push(Instant::now());
        }
        pair.await_older()?;
        Ok(times)
    }
}

impl Bench for Reads<'_> {
    fn time(&self, trial: Trial) -> io::Result<Timing> {
        let is_paired = matches!(trial.order, Order::Paired);
        let threads = if is_paired {
            trial.depth / 2
        } else {
            trial.depth
        };
        let start = Barrier::new(threads as usize);
        let read = || match is_paired {
            true => self.read_paired(trial, &start),
            false => self.read(trial, &start),
        };
        let began = Instant::now();
        let threads: Vec<Vec<Instant>> = std::thread::scope(|scope| {
            let threads: Vec<_> = (0..threads).map(|_| scope.spawn(read)).collect();
            (threads.into_iter())
                .map(|thread| thread.join().expect("a reader does not panic"))
                .collect::<io::Result<_>>()
        })?;
        let mut ends = threads.concat();
        ends.sort_unstable();
        // The first reads meet a queue that is still filling or a throttle that has rested, and
        // the last ones a queue that is draining.
        let depth = trial.depth as usize;
        let steady = &ends[(ends.len() / 4).max(depth) - 1..=ends.len() - depth];
        let mut cycles: Vec<f64> = (steady.iter().zip(&steady[depth..]))
            .map(|(earlier, later)| (*later - *earlier).as_secs_f64())
            .collect();
        cycles.sort_by(f64::total_cmp);
        let mean = |times: &[f64]| times.iter().sum::<f64>() / times.len() as f64;
        Ok(Timing {
            mean_s: mean(&cycles),
            typical_s: mean(&cycles[cycles.len() / 10..cycles.len() - cycles.len() / 10]),
            reads: ends.len() as u64,
            elapsed_s: (ends[ends.len() - 1] - began).as_secs_f64(),
        })
    }

    fn rest(&self) {
        std::thread::sleep(self.duration);
    }
}

/// The seconds of a read call that finds its data in memory, and the rate at which it copies.
pub(super) fn cached_costs() -> io::Result<(f64, f64)> {
    const CALLS: u64 = 128;
    const LARGE: usize = 64 << 10;
    let mut file = File::from(rustix::fs::memfd_create("calibrate", MemfdFlags::CLOEXEC)?);
    let mut buffer = vec![1; LARGE];
    (0..CALLS).try_for_each(|_| file.write_all(&buffer))?;
    let mut median = |bytes: usize| -> io::Result<f64> {
        let mut times = Vec::new();
        for call in 0..CALLS {
            let before = Instant::now();
            file.read_exact_at(&mut buffer[..bytes], call * LARGE as u64)?;
            times.push(before.elapsed());
        }
        times.sort_unstable();
        Ok(times[times.len() / 2].as_secs_f64())
    };
    let (call_s, large_s) = (median(1)?, median(LARGE)?);
    Ok((call_s, LARGE as f64 / (large_s - call_s).max(1e-7)))
}
