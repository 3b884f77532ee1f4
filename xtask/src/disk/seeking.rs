//! When a 7200 rpm hard disk finishes a read, and which of its queue it takes next.

use super::emulated::{Reads, Request};

const BYTES_PER_S: f64 = 150e6;
const REVOLUTION_S: f64 = 60.0 / 7200.0;
const TRACK_BYTES: u64 = (BYTES_PER_S * REVOLUTION_S) as u64;
/// To the next track, and what the whole stroke adds. A random seek then takes 8.5 ms.
const SETTLE_S: f64 = 1e-3;
const STROKE_S: f64 = 14e-3;
/// As many as SATA's command queue has.
const QUEUE_DEPTH: usize = 32;
/// A request that has waited this long goes first, wherever it lies.
const DEADLINE_S: f64 = 0.5;

pub fn serve(reads: &Reads) {
    let (mut head, mut queue) = (Head::new(reads.disk_bytes), Vec::new());
    loop {
        queue.extend(reads.arrivals.try_iter());
        let Some(next) = head.choose(queue.iter().map(|(request, _)| request)) else {
            let Ok(first) = reads.arrivals.recv() else {
                return;
            };
            queue.push(first);
            continue;
        };
        let (request, reply) = queue.remove(next);
        reads.answer_at(head.read(&request), &request, reply);
    }
}

/// The head over a disk whose tracks all hold the same.
#[derive(Debug)]
struct Head {
    disk_bytes: u64,
    /// Where the last read ended, and when.
    position: u64,
    done_s: f64,
}

impl Head {
    fn new(disk_bytes: u64) -> Self {
        Self {
            disk_bytes,
            position: 0,
            done_s: 0.0,
        }
    }

    /// The index of the request that it can reach soonest. `queue` is in order of arrival.
    fn choose<'a>(&self, queue: impl Iterator<Item = &'a Request>) -> Option<usize> {
        let reached_s = |request: &Request| match self.done_s - request.arrived_s > DEADLINE_S {
            true => request.arrived_s,
            false => self.reached_s(request),
        };
        let times = queue.take(QUEUE_DEPTH).map(reached_s).enumerate();
        Some(times.min_by(|a, b| a.1.total_cmp(&b.1))?.0)
    }

    /// Returns the time at which the last byte has been read.
    fn read(&mut self, request: &Request) -> f64 {
        let transfer_s = (request.bytes.end - request.bytes.start) as f64 / BYTES_PER_S;
        self.done_s = (self.reached_s(request) + transfer_s).max(request.arrived_s);
        self.position = request.bytes.end;
        self.done_s
    }

    /// When the first byte passes the head.
    fn reached_s(&self, request: &Request) -> f64 {
        let start = request.bytes.start;
        // A drive reads on into its buffer, so a sequential reader loses no revolution.
        if (self.position..self.position + TRACK_BYTES).contains(&start) {
            return self.done_s + (start - self.position) as f64 / BYTES_PER_S;
        }
        let stroke = start.abs_diff(self.position) as f64 / self.disk_bytes as f64;
        let seek_s = match start / TRACK_BYTES == self.position / TRACK_BYTES {
            true => 0.0,
            false => SETTLE_S + STROKE_S * stroke.sqrt(),
        };
        let on_track_s = self.done_s.max(request.arrived_s) + seek_s;
        let sector_s = (start % TRACK_BYTES) as f64 / BYTES_PER_S;
        on_track_s + (sector_s - on_track_s).rem_euclid(REVOLUTION_S)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DISK_BYTES: u64 = 1 << 30;

    /// The mean time for a read of 4 KiB at each of `starts`, with `depth` of them in the queue.
    fn mean_s(starts: &[u64], depth: usize) -> f64 {
        let (mut head, mut now_s) = (Head::new(DISK_BYTES), 0.0);
        let (mut queue, mut rest) = (Vec::new(), starts.iter());
        loop {
            queue.extend(
                (rest.by_ref().take(depth - queue.len())).map(|&start| Request {
                    bytes: start..start + 4096,
                    arrived_s: now_s,
                }),
            );
            match head.choose(queue.iter()) {
                Some(next) => now_s = head.read(&queue.remove(next)),
                None => return now_s / starts.len() as f64,
            }
        }
    }

    #[test]
    fn order_and_a_deep_queue_both_shorten_random_reads() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut starts: Vec<u64> = (0..500).map(|_| random.u64(..DISK_BYTES)).collect();
        let (alone_s, queued_s) = (mean_s(&starts, 1), mean_s(&starts, 32));
        starts.sort_unstable();
        assert!((0.012..0.0135).contains(&alone_s), "{alone_s}");
        assert!((0.003..0.007).contains(&queued_s), "{queued_s}");
        assert!(mean_s(&starts, 1) < alone_s / 2.0);
    }

    #[test]
    fn sequential_reads_go_at_the_rate_of_the_medium() {
        let starts: Vec<u64> = (0..5000).map(|page| page * 4096).collect();
        assert!((mean_s(&starts, 1) * BYTES_PER_S - 4096.0).abs() < 1.0);
    }
}
