//! When a cloud volume finishes a read, and when one that is restored from a snapshot has its chunks.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::mpsc::RecvTimeoutError;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use super::emulated::{Reads, Request};

pub const BYTES_PER_S: f64 = 125e6;
const LATENCY_S: f64 = 1e-3;
const REQUESTS_PER_S: f64 = 3000.0;
const CHUNK_BYTES: u64 = 512 << 10;
const FIRST_TOUCH_MS: u32 = 40;

/// How chunks are downloaded.
#[derive(Clone, Copy, Debug, clap::Args)]
pub struct Restore {
    /// The time that `restored` takes to download a chunk
    #[arg(long, value_name = "MS", default_value_t = FIRST_TOUCH_MS)]
    first_touch: u32,

    /// The most chunks that it downloads at a time [default: any number]
    #[arg(long, value_name = "COUNT")]
    chunks_in_flight: Option<std::num::NonZeroUsize>,
}

impl Default for Restore {
    fn default() -> Self {
        Self {
            first_touch: FIRST_TOUCH_MS,
            chunks_in_flight: None,
        }
    }
}

#[derive(Debug, Default)]
pub struct Snapshot {
    pub restore: Restore,
    /// When each chunk that has been touched is there.
    arrivals: HashMap<u64, f64>,
    /// When the latest downloads end, if their number is limited.
    downloads: VecDeque<f64>,
}

pub fn lock(snapshot: &Mutex<Snapshot>) -> MutexGuard<'_, Snapshot> {
    snapshot.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Snapshot {
    pub fn start_over(&mut self) {
        self.arrivals.clear();
    }

    /// When all the chunks of `request` are there.
    fn ready_s(&mut self, request: &Request) -> f64 {
        let chunks = request.bytes.start / CHUNK_BYTES..request.bytes.end.div_ceil(CHUNK_BYTES);
        let mut download = || {
            let most = self.restore.chunks_in_flight;
            let free_s = (most.filter(|it| self.downloads.len() >= it.get()))
                .and_then(|_| self.downloads.pop_front());
            let done_s = request.arrived_s.max(free_s.unwrap_or(0.0))
                + f64::from(self.restore.first_touch) * 1e-3;
            self.downloads.extend(most.map(|_| done_s));
            done_s
        };
        let arrivals = chunks.map(|it| *self.arrivals.entry(it).or_insert_with(&mut download));
        arrivals.fold(request.arrived_s, f64::max)
    }
}

/// A request takes its turn on the link once its chunks are there, so that none holds up another.
pub fn serve(reads: &Reads, snapshot: Option<&Mutex<Snapshot>>) {
    let (mut waiting, mut serial, mut link_free_s) = (BTreeMap::new(), 0_u64, 0.0_f64);
    loop {
        let first = waiting.first_key_value();
        let pause = first.map_or(Duration::MAX, |(_, &(ready_s, _, _))| reads.until(ready_s));
        match reads.arrivals.recv_timeout(pause) {
            Ok((request, reply)) => {
                let ready_s = snapshot.map_or(request.arrived_s, |it| lock(it).ready_s(&request));
                serial += 1;
                waiting.insert(
                    (Duration::from_secs_f64(ready_s), serial),
                    (ready_s, request, reply),
                );
            }
            Err(RecvTimeoutError::Timeout) => {
                if let Some((_, (ready_s, request, reply))) = waiting.pop_first() {
                    let bytes = (request.bytes.end - request.bytes.start) as f64;
                    let turn_s = (bytes / BYTES_PER_S).max(1.0 / REQUESTS_PER_S);
                    link_free_s = link_free_s.max(ready_s) + turn_s;
                    reads.answer_at(link_free_s + LATENCY_S, &request, reply);
                }
            }
            Err(RecvTimeoutError::Disconnected) => return,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_first_touch_waits_and_only_so_many_chunks_come_at_a_time() {
        let mut snapshot = Snapshot::default();
        snapshot.restore.chunks_in_flight = std::num::NonZeroUsize::new(2);
        let mut ready_ms = |chunk: u64, arrived_s| {
            let bytes = chunk * CHUNK_BYTES..chunk * CHUNK_BYTES + 4096;
            (snapshot.ready_s(&Request { bytes, arrived_s }) * 1e3).round()
        };
        let reads = [
            (0, 0.0),
            (0, 0.01),
            (1, 0.01),
            (2, 0.01),
            (0, 1.0),
            (3, 1.0),
        ];
        let times = reads.map(|(chunk, arrived_s)| ready_ms(chunk, arrived_s));
        assert_eq!(times, [40.0, 40.0, 50.0, 80.0, 1000.0, 1040.0]);
    }
}
