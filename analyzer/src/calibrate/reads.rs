//! Times direct reads of a sample.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::sync::Barrier;
use std::time::{Duration, Instant};

use rustix::fs::MemfdFlags;
use store::PAGE_BYTES;

use super::fit::{Bench, Order, Timing, Trial};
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

    /// One thread's part of a trial: the seconds that each of its reads took.
    fn read(&self, trial: Trial, start: &Barrier) -> io::Result<Vec<f64>> {
        let mut memory = vec![1_u8; (trial.bytes + PAGE_BYTES) as usize];
        let aligned = memory.as_ptr().align_offset(PAGE_BYTES as usize);
        let buffer = &mut memory[aligned..][..trial.bytes as usize];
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
                Order::Random => fastrand::u64(..slots),
                // Backwards, where no device reads ahead.
                Order::Nearby => *place + slots - fastrand::u64(1..=NEARBY_BYTES / trial.bytes),
                Order::Streams(_) => *place + 1,
            } % slots;
            let (file, offset) = self.sample.locate(*place * trial.bytes);
            let before = Instant::now();
            file.read_exact_at(buffer, offset)?;
            times.push(before.elapsed().as_secs_f64());
        }
        Ok(times)
    }
}

impl Bench for Reads<'_> {
    fn time(&self, trial: Trial) -> io::Result<Timing> {
        let start = Barrier::new(trial.depth as usize);
        let threads: Vec<Vec<f64>> = std::thread::scope(|scope| {
            let spawn = |_| scope.spawn(|| self.read(trial, &start));
            let threads: Vec<_> = (0..trial.depth).map(spawn).collect();
            (threads.into_iter())
                .map(|thread| thread.join().expect("a reader does not panic"))
                .collect::<io::Result<_>>()
        })?;
        // A thread's first reads meet a queue that is still filling, or a throttle still at rest.
        let steady = threads
            .iter()
            .flat_map(|times| &times[times.len().div_ceil(4)..]);
        let mut times: Vec<f64> = steady.copied().collect();
        times.sort_by(f64::total_cmp);
        let mean = |times: &[f64]| times.iter().sum::<f64>() / times.len() as f64;
        let longest = threads.iter().map(|times| times.iter().sum::<f64>());
        Ok(Timing {
            mean_s: mean(&times),
            typical_s: mean(&times[..times.len() - times.len() / 10]),
            reads: threads.iter().map(Vec::len).sum::<usize>() as u64,
            elapsed_s: longest.fold(0.0, f64::max),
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
