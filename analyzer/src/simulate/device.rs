//! A device with a queue in front of it, and possibly a network.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use engine::profile::Profile;

use super::queue::Discipline;
use super::request::Queue;
pub(crate) use super::request::{Request, Ticket};
use super::units::{FileKey, Nanos};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Stage {
    Disk { bytes: u64 },
    Network,
}

pub(crate) struct Device {
    profile: Profile,
    depth: usize,
    demand_first: bool,
    first: Box<dyn Queue>,
    /// Prefetches, while demand reads go first.
    second: Box<dyn Queue>,
    queued: usize,
    at_disk: usize,
    under_way: BinaryHeap<Reverse<(Nanos, Ticket, Stage)>>,
    /// Whether each request from `oldest` on is done. All earlier ones are.
    done: VecDeque<bool>,
    oldest: u64,
    /// When everything so far would have been moved at the sustained rate.
    drained: Nanos,
    link_free: Nanos,
    head: FileKey,
    /// Where each stream that the device's cache follows would go on, the latest first.
    segments: VecDeque<(FileKey, u64)>,
}

impl Device {
    pub fn new(profile: &Profile, discipline: Discipline, demand_first: bool) -> Self {
        Self {
            profile: profile.clone(),
            depth: profile.depth() as usize,
            demand_first,
            first: discipline.queue(),
            second: discipline.queue(),
            queued: 0,
            at_disk: 0,
            under_way: BinaryHeap::new(),
            done: VecDeque::new(),
            oldest: 0,
            drained: Nanos(0),
            link_free: Nanos(0),
            head: FileKey(0),
            segments: VecDeque::new(),
        }
    }

    /// The ticket that the next request will get.
    pub fn next_ticket(&self) -> Ticket {
        Ticket(self.oldest + self.done.len() as u64)
    }

    /// Queues a request. Everything due before `now` must have been completed.
    pub fn submit(&mut self, now: Nanos, request: Request) -> Ticket {
        let ticket = self.next_ticket();
        self.done.push_back(false);
        if self.at_disk < self.depth {
            self.start(now, ticket, &request);
            return ticket;
        }
        self.queued += 1;
        if request.urgent || !self.demand_first {
            self.first.push(ticket, request);
        } else {
            self.second.push(ticket, request);
        }
        ticket
    }

    /// Treats a prefetch that is still queued as a demand read, since a program waits for it.
    pub fn promote(&mut self, ticket: Ticket) {
        if self.demand_first
            && let Some(request) = self.second.remove(ticket)
        {
            self.first.push(ticket, request);
        }
    }

    pub fn is_done(&self, ticket: Ticket) -> bool {
        let Some(at) = ticket.0.checked_sub(self.oldest) else {
            return true;
        };
        self.done.get(at as usize) == Some(&true)
    }

    /// How many requests are not done.
    pub fn outstanding(&self) -> usize {
        self.queued + self.under_way.len()
    }

    /// When [`Self::complete`] is next due, unless the device is idle.
    pub fn next_done(&self) -> Option<Nanos> {
        self.under_way.peek().map(|next| next.0.0)
    }

    /// Moves on to [`Self::next_done`]. Returns the request that is done by that, or nothing if
    /// one has only left the disk and has yet to cross the network.
    pub fn complete(&mut self) -> Option<Ticket> {
        let Reverse((now, ticket, stage)) = self.under_way.pop()?;
        if let Stage::Disk { bytes } = stage {
            self.at_disk -= 1;
            if self.queued > 0
                && let Some((next, request)) = self.first.pop().or_else(|| self.second.pop())
            {
                self.queued -= 1;
                self.start(now, next, &request);
            }
            let arrival = self.cross_network(now, bytes);
            if arrival > now {
                self.under_way
                    .push(Reverse((arrival, ticket, Stage::Network)));
                return None;
            }
        }
        self.done[(ticket.0 - self.oldest) as usize] = true;
        while self.done.pop_front_if(|done| *done).is_some() {
            self.oldest += 1;
        }
        Some(ticket)
    }

    fn start(&mut self, now: Nanos, ticket: Ticket, request: &Request) {
        self.at_disk += 1;
        let positioning = self.position(request);
        let profile = &self.profile;
        let mut latency = profile.latency_s - profile.round_trip_s - profile.positioning_s;
        latency += positioning;
        if self.at_disk > 1 {
            latency *= self.at_disk as f64 / profile.overlap_at(self.at_disk as f64);
        }
        let ready = now + Nanos::from_secs(latency);
        let bytes = request.bytes.end - request.bytes.start;
        let sustained = |bytes: u64| Nanos::from_secs(bytes as f64 / profile.bytes_per_s);
        self.drained = self.drained.max(ready - sustained(profile.burst_bytes)) + sustained(bytes);
        let end = ready + Nanos::from_secs(bytes as f64 / profile.bus_rate());
        self.under_way.push(Reverse((
            end.max(self.drained),
            ticket,
            Stage::Disk { bytes },
        )));
    }

    /// Moves the head to `request`, and returns the seconds that takes.
    fn position(&mut self, request: &Request) -> f64 {
        let profile = &self.profile;
        if profile.positioning_s == 0.0 {
            return 0.0;
        }
        let wanted = (request.file, request.bytes.start);
        let followed = self.segments.iter().position(|next| *next == wanted);
        followed.and_then(|at| self.segments.remove(at));
        self.segments.push_front((request.file, request.bytes.end));
        self.segments.truncate(profile.cache_segments as usize);
        if followed.is_some() {
            return 0.0;
        }
        let distance = self.head.0.abs_diff(request.file.0) as f64 / u64::MAX as f64;
        self.head = request.file;
        let rotation = profile.positioning_s - profile.seek_s;
        rotation + profile.seek_over(distance)
    }

    fn cross_network(&mut self, now: Nanos, bytes: u64) -> Nanos {
        let sent = self.profile.link_bytes_per_s.map_or(now, |rate| {
            self.link_free.max(now) + Nanos::from_secs(bytes as f64 / rate)
        });
        self.link_free = sent;
        sent + Nanos::from_secs(self.profile.round_trip_s)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// 10 ms a request, and 1 ms for each 1000 bytes.
    fn disk() -> Profile {
        Profile::new("disk", 0.010, 1e6, 1.0)
    }

    fn request(place: u64, part: u64, urgent: bool) -> Request {
        Request {
            file: FileKey(place << 60),
            bytes: part * 1000..(part + 1) * 1000,
            urgent,
        }
    }

    /// Submits everything at once, and returns (position in `requests`, milliseconds) as they end.
    fn serve(mut device: Device, requests: &[Request]) -> Vec<(u64, u64)> {
        for request in requests {
            device.submit(Nanos(0), request.clone());
        }
        let mut ends = Vec::new();
        while let Some(at) = device.next_done() {
            ends.extend(device.complete().map(|done| (done.0, at.0 / 1_000_000)));
        }
        ends
    }

    fn fcfs(profile: &Profile) -> Device {
        Device::new(profile, Discipline::Fcfs, false)
    }

    fn three() -> [Request; 3] {
        [1, 2, 3].map(|place| request(place, 0, true))
    }

    #[test]
    fn a_local_disk_serves_one_request_at_a_time() {
        assert_eq!(serve(fcfs(&disk()), &three()), [(0, 11), (1, 22), (2, 33)]);
    }

    #[test]
    fn overlapping_requests_share_the_bandwidth() {
        let device = fcfs(&Profile::new("array", 0.010, 1e6, 2.0));
        assert_eq!(serve(device, &three()), [(0, 11), (1, 12), (2, 22)]);
    }

    #[test]
    fn requests_overlap_on_the_network_and_queue_at_the_disk() {
        let remote = Profile {
            latency_s: 0.110,
            round_trip_s: 0.100,
            link_bytes_per_s: Some(5e5),
            ..disk()
        };
        let ends = serve(fcfs(&remote), &three());
        assert_eq!(ends, [(0, 113), (1, 124), (2, 135)]);
    }

    #[test]
    fn demand_reads_can_overtake_prefetches() {
        let requests = [
            request(1, 0, false),
            request(2, 0, false),
            request(3, 0, true),
        ];
        let device = Device::new(&disk(), Discipline::Fcfs, true);
        assert_eq!(serve(device, &requests), [(0, 11), (2, 22), (1, 33)]);
    }

    #[test]
    fn the_elevator_sorts_and_so_seeks_less() {
        let arm = Profile {
            positioning_s: 0.010,
            seek_s: 0.008,
            ..disk()
        };
        let requests = [0, 14, 2, 12, 4].map(|place| request(place, 0, true));
        let sorted = serve(Device::new(&arm, Discipline::Clook, false), &requests);
        let order: Vec<u64> = sorted.iter().map(|end| end.0).collect();
        assert_eq!(order, [0, 2, 4, 3, 1]);
        assert!(sorted[4].1 < serve(fcfs(&arm), &requests)[4].1);
    }

    #[test]
    fn streams_beyond_the_cache_segments_position_again() {
        let requests = [(1, 0), (2, 0), (1, 1), (2, 1)].map(|(at, part)| request(at, part, true));
        let last_end = |cache_segments| {
            let profile = Profile {
                positioning_s: 0.009,
                cache_segments,
                ..disk()
            };
            serve(fcfs(&profile), &requests)[3].1
        };
        assert_eq!((last_end(1), last_end(2)), (44, 26));
    }
}
