//! Keeps a stream's window cached: hands out jobs, and takes in what became of them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use engine::planner::requests::Cost;
use engine::{Name, PageSet, Pages};
use foldhash::HashMap;

use super::Hints;
use super::booking::Booking;
use super::cluster::{self, Part, RIPE, Request};
use super::file::Facts;
use super::job::{Job, Outcome, Target, mount_of};
use super::list::List;
use super::window::Span;
use super::workers::Workers;
use crate::device::{self, Device};
use crate::lock;

/// The longest request where the device is not known: 128 KiB.
const SAFE_REQUEST: u32 = 32;
/// A request that takes this long costs the reader far more than it costs the agent.
const LONG_WAIT_S: f64 = 1e-3;

pub struct Fetcher {
    hints: Arc<Hints>,
    workers: Workers,
    pub booking: Booking,
    devices: HashMap<u64, Device>,
    /// The device that the window is sized for.
    current: u64,
    sorted: VecDeque<Request>,
    looking: usize,
    reading: usize,
    has_found_absent: bool,
    pub reading_bytes: u64,
    /// The bytes that the stream has brought in, as far as it knows them to be cached for it.
    pub held_bytes: u64,
    /// Bytes that were found evicted, for the caller to take.
    pub lost_bytes: u64,
    /// Whether the latest request found no memory.
    pub is_starved: bool,
}

impl Fetcher {
    pub fn new(hints: Arc<Hints>, workers: Workers, booking: Booking) -> Self {
        Self {
            hints,
            workers,
            booking,
            devices: [(0, Device::new(None, SAFE_REQUEST))].into_iter().collect(),
            current: 0,
            sorted: VecDeque::new(),
            looking: 0,
            reading: 0,
            has_found_absent: false,
            reading_bytes: 0,
            held_bytes: 0,
            lost_bytes: 0,
            is_starved: false,
        }
    }

    pub fn cost(&self) -> Cost {
        self.devices[&self.current].cost()
    }

    /// Whether there have been pages to fetch, from a device that is slow to give them.
    pub fn surely_helps(&self) -> bool {
        self.has_found_absent && self.cost().latency_s >= LONG_WAIT_S
    }

    pub fn is_idle(&self) -> bool {
        self.looking == 0 && self.reading == 0
    }

    pub fn cancel(&mut self) {
        self.sorted.clear();
    }

    /// Starts as many jobs for `window` as the device should have at once.
    pub fn serve(&mut self, list: &mut List, window: &[Span]) {
        let known = window
            .iter()
            .find_map(|span| list.files[&span.file].facts.as_ref());
        self.current = known.map_or(self.current, |facts| facts.identity.device);
        let depth = self.devices[&self.current].depth();
        self.read(list, window, depth);
        self.look(list, window, depth);
        self.workers.recruit();
    }

    fn look(&mut self, list: &mut List, window: &[Span], depth: usize) {
        let mut looks: Vec<(&Name, PageSet)> = Vec::new();
        for span in window.iter().take_while(|_| self.looking < depth) {
            let file = &list.files[&span.file];
            if file.is_looked_at || file.is_checked(span.pages) {
                continue;
            }
            let is_ripe = span.depth < RIPE && self.looking + looks.len() < depth;
            match looks.iter_mut().find(|(name, _)| **name == span.file) {
                Some((_, pages)) => pages.extend(file.checked.missing(span.pages)),
                None if is_ripe => {
                    looks.push((&span.file, file.checked.missing(span.pages).collect()))
                }
                None => {}
            }
        }
        for (name, mut pages) in looks {
            let Some(file) = list.files.get_mut(name) else {
                continue;
            };
            // Most whole files then need no second look once their size is known.
            if !file.is_sized && pages.runs() == [Pages::new(0, 1)] {
                pages.insert(Pages::new(0, self.cost().largest));
            }
            file.is_looked_at = true;
            self.looking += 1;
            self.workers.submit(Job::Look(name.clone(), pages));
        }
    }

    fn read(&mut self, list: &mut List, window: &[Span], depth: usize) {
        let cost = self.cost();
        let mut may_refill = true;
        self.is_starved = false;
        while self.reading < depth {
            if self.sorted.is_empty() && std::mem::take(&mut may_refill) {
                self.sorted = cluster::batch(list, window, &cost).into();
            }
            let Some(mut request) = self.sorted.pop_front() else {
                return;
            };
            let is_absent = |part: &Part| {
                list.files
                    .get(&part.file)
                    .is_some_and(|file| file.absent.within(part.pages).next().is_some())
            };
            request.parts.retain(is_absent);
            let (bytes, benefit_s) = (
                request.bytes(),
                cost.benefit_s(request.bytes(), request.probability),
            );
            if bytes == 0 || benefit_s <= 0.0 {
                continue;
            }
            if !self.booking.bid(bytes, benefit_s) {
                self.is_starved = true;
                return self.sorted.clear();
            }
            for part in &request.parts {
                let Some(file) = list.files.get_mut(&part.file) else {
                    continue;
                };
                file.absent.remove(part.pages);
                file.unread.insert(part.pages);
                file.reads += 1;
            }
            self.reading += 1;
            self.reading_bytes += bytes;
            self.workers
                .submit(Job::Read(targets(list, request.parts), self.reading));
        }
    }

    pub fn release(&mut self, list: &mut List, parts: Vec<Part>) {
        for part in &parts {
            let Some(file) = list.files.get_mut(&part.file) else {
                continue;
            };
            let bytes = file.owned.remove(part.pages);
            file.checked.remove(part.pages);
            self.held_bytes = self.held_bytes.saturating_sub(bytes);
            self.hints.counters.released_bytes.fetch_add(bytes, Relaxed);
            self.hints
                .counters
                .wasted_bytes
                .fetch_add(file.unread.remove(part.pages), Relaxed);
        }
        if !parts.is_empty() {
            self.workers.submit(Job::Release(targets(list, parts)));
        }
    }

    pub fn finished(&mut self, list: &mut List, outcome: Outcome) {
        match outcome {
            Outcome::Looked { file, pages, found } => self.looked(list, &file, &pages, found),
            Outcome::Read {
                fetched,
                elapsed,
                in_flight,
            } => {
                let device = fetched
                    .first()
                    .and_then(|((_, identity), _)| self.devices.get_mut(&identity.device));
                let bytes = fetched
                    .iter()
                    .flat_map(|(_, runs)| runs)
                    .map(|run| run.bytes())
                    .sum();
                if let Some(device) = device.filter(|_| bytes > 0) {
                    device.measured(bytes, elapsed, in_flight);
                }
                self.hints.counters.fetched_bytes.fetch_add(bytes, Relaxed);
                self.reading -= 1;
                fetched
                    .into_iter()
                    .for_each(|(target, runs)| self.arrived(list, &target, runs));
            }
            Outcome::Released => {}
        }
    }

    fn looked(
        &mut self,
        list: &mut List,
        name: &Name,
        pages: &PageSet,
        found: Option<(Facts, Vec<Pages>)>,
    ) {
        self.looking -= 1;
        let Some(file) = list.files.get_mut(name) else {
            return;
        };
        file.is_looked_at = false;
        let Some((facts, missing)) = found else {
            file.is_sized = false;
            return list.set_size(name, 0);
        };
        if file
            .facts
            .as_ref()
            .is_some_and(|old| old.identity != facts.identity)
        {
            file.disown();
            (file.checked, file.absent) = Default::default();
        }
        let lost: u64 = missing.iter().map(|&run| file.owned.remove(run)).sum();
        self.held_bytes = self.held_bytes.saturating_sub(lost);
        self.lost_bytes += lost;
        file.checked.extend(pages.runs().iter().copied());
        self.has_found_absent |= !missing.is_empty();
        file.absent.extend(missing);
        self.meet_device(&facts);
        let (size, resolved) = (facts.size, facts.resolved.clone());
        file.facts = Some(Box::new(facts));
        list.set_size(name, size);
        list.set_resolved(name, &resolved);
    }

    fn meet_device(&mut self, facts: &Facts) {
        self.devices
            .entry(facts.identity.device)
            .or_insert_with(|| {
                let mounts = Arc::clone(&lock(&self.hints.commons.mounts));
                let mount = mount_of(&mounts, facts.identity.device, &facts.resolved);
                let settings = self.hints.settings();
                let point = mount.map(|mount| mount.point.as_path());
                let profile = settings
                    .profiles
                    .iter()
                    .find(|it| point.is_some() && it.mount_point.as_deref() == point);
                Device::new(profile, mount.map_or(SAFE_REQUEST, device::largest_request))
            });
    }

    fn arrived(&mut self, list: &mut List, (part, identity): &Target, runs: Vec<Pages>) {
        self.reading_bytes -= part.pages.bytes();
        let Some(file) = list.files.get_mut(&part.file) else {
            return;
        };
        // The file may have been forgotten and hinted anew meanwhile.
        file.reads = file.reads.saturating_sub(1);
        let fetched: PageSet = runs.into_iter().collect();
        fetched
            .missing(part.pages)
            .for_each(|cached| _ = file.unread.remove(cached));
        if file
            .facts
            .as_ref()
            .is_some_and(|facts| facts.is_watched && facts.identity == *identity)
        {
            self.held_bytes += fetched
                .runs()
                .iter()
                .map(|&run| file.claim(run))
                .sum::<u64>();
        }
    }
}

/// Every part is of a file that has been looked at, since only a look finds pages absent.
fn targets(list: &List, parts: Vec<Part>) -> Vec<Target> {
    let identity = |part: &Part| Some(list.files.get(&part.file)?.facts.as_ref()?.identity);
    parts
        .into_iter()
        .filter_map(|part| identity(&part).map(|identity| (part, identity)))
        .collect()
}
