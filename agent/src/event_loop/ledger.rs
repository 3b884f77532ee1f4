//! Follows fetched pages until they are used or given up on, and estimates the waiting saved.

use std::sync::{Arc, OnceLock};
use std::time::Instant;

use engine::event::{Comm, Event, Flags, Op};
use engine::{Name, PageSet, Pages};
use foldhash::HashMap;

use super::stakes::{Key, Stake, Stakes};
use super::tally::Tally;
use crate::budget::Grant;
use crate::lane::{Fetched, Origin, Report};

/// What the kernel reads for a program that misses the cache, with its default readahead.
const DEMAND_PAGES: u32 = 32;

/// Pages of one request that have not been used.
#[derive(Debug)]
struct Part {
    stake: Key,
    program: Comm,
    /// Its first page, used or not.
    start: u32,
    unused: PageSet,
    grant: Grant,
    arrived: Arc<OnceLock<Instant>>,
}

#[derive(Debug, Default)]
struct Entry {
    /// By their starts.
    parts: Vec<Part>,
    /// No part spans more pages.
    widest: u32,
    /// The requests for the file's metadata that its first user is spared.
    walk: Option<(Key, Comm, u32)>,
    /// What the program's own misses would have brought in by now.
    demanded: PageSet,
}

impl Entry {
    /// The positions of the parts that may hold some of `pages`.
    fn around(&self, pages: Pages) -> std::ops::Range<usize> {
        let from = |page| self.parts.partition_point(|part| part.start < page);
        from(pages.start.saturating_sub(self.widest))..from(pages.end)
    }

    fn drop_spent(&mut self, among: std::ops::Range<usize>) {
        self.parts
            .extract_if(among, |part| part.unused.is_empty())
            .for_each(drop);
    }

    /// How many requests the program would have made to get `pages`.
    fn demand(&mut self, pages: Pages, op: Op) -> u32 {
        let mut requests = 0;
        loop {
            let Some(gap) = self.demanded.missing(pages).next() else {
                return requests;
            };
            // A fault reads around its page; a read, ahead of it.
            let behind = if op == Op::Read {
                0
            } else {
                DEMAND_PAGES.saturating_sub(gap.len()) / 2
            };
            let start = gap.start.saturating_sub(behind);
            self.demanded
                .insert(Pages::new(start, start.saturating_add(DEMAND_PAGES)));
            requests += 1;
        }
    }
}

#[derive(Debug, Default)]
pub struct Ledger {
    files: HashMap<Name, Entry>,
    pub tally: Tally,
}

impl Ledger {
    pub fn book(&mut self, report: Report, stakes: &mut Stakes) {
        let key = |origin: &Origin| (origin.run, origin.cause);
        match report {
            Report::Stale => self.tally.stale_files += 1,
            Report::Walked {
                origin,
                path,
                requests,
            } => {
                if let Some(stake) = stakes.get_mut(&key(&origin)) {
                    stake.files.push(path.clone());
                    self.files
                        .entry(path)
                        .or_default()
                        .walk
                        .get_or_insert((key(&origin), stake.program, 0))
                        .2 += requests;
                }
            }
            Report::Bridged { origin, bytes } => self.book_waste(stakes.get(&key(&origin)), bytes),
            Report::Fetched(fetched) => {
                let stake = stakes.get_mut(&key(&fetched.origin));
                self.book_pages(fetched, stake);
            }
        }
    }

    fn book_waste(&mut self, stake: Option<&Stake>, bytes: u64) {
        self.tally.count(
            stake.map_or(Comm::new(b"(ended)"), |stake| stake.program),
            |account| {
                account.fetched_bytes += bytes;
                account.wasted_bytes += bytes;
            },
        );
    }

    fn book_pages(&mut self, fetched: Fetched, stake: Option<&mut Stake>) {
        let Fetched {
            origin,
            path,
            pages,
            grant,
            arrived,
        } = fetched;
        let unused: PageSet = pages.into_iter().collect();
        let Some((first, last)) = unused.runs().first().zip(unused.runs().last()) else {
            return;
        };
        let span = Pages::new(first.start, last.end);
        let bytes = unused.bytes();
        let Some(stake) = stake else {
            // The run ended while the request was being made.
            return self.book_waste(None, bytes);
        };
        if let (0, false, Some(first)) = (
            stake.fetched_bytes,
            origin.cause.is_early(),
            origin.first_fetch.get(),
        ) {
            self.tally
                .reacted_in(first.duration_since(origin.triggered));
        }
        stake.fetched_bytes += bytes;
        if stake.files.last() != Some(&path) {
            stake.files.push(path.clone());
        }
        self.tally
            .count(stake.program, |account| account.fetched_bytes += bytes);
        self.tally.fetched_for(stake.program, &path);
        let entry = self.files.entry(path).or_default();
        // Pages that had to be fetched again were evicted before anybody used them.
        let around = entry.around(span);
        for part in &mut entry.parts[around.clone()] {
            let evicted = unused
                .runs()
                .iter()
                .map(|&run| part.unused.remove(run))
                .sum();
            if evicted > 0 {
                part.grant.release(evicted);
                self.tally
                    .count(part.program, |account| account.wasted_bytes += evicted);
            }
        }
        for &run in unused.runs() {
            entry.demanded.remove(run);
        }
        entry.drop_spent(around);
        entry.widest = entry.widest.max(span.len());
        let at = entry.parts.partition_point(|part| part.start < span.start);
        entry.parts.insert(
            at,
            Part {
                start: span.start,
                stake: (origin.run, origin.cause),
                program: stake.program,
                unused,
                grant,
                arrived,
            },
        );
    }

    /// Takes in what a program did at the time `at`. Returns whether that used anything fetched.
    ///
    /// `latency_s` gives the latency of the event's device.
    pub fn observe(
        &mut self,
        event: &Event,
        at: Instant,
        stakes: &mut Stakes,
        latency_s: impl FnOnce() -> f64,
    ) -> bool {
        let waited_s = if event.flags.contains(Flags::WAITED) {
            event.latency_ns as f64 * 1e-9
        } else {
            0.0
        };
        if waited_s > 0.0 {
            self.tally
                .count(event.comm, |account| account.waited_s += waited_s);
        }
        let Some(entry) = self.files.get_mut(&event.path) else {
            return false;
        };
        let mut spared = entry
            .walk
            .take()
            .map(|(_, program, requests)| (program, requests));
        let pages = event.pages().unwrap_or(Pages::new(0, 0));
        let mut served = None;
        let around = entry.around(pages);
        for part in &mut entry.parts[around.clone()] {
            let used = part.unused.remove(pages);
            if used == 0 {
                continue;
            }
            part.grant.release(used);
            stakes
                .entry(part.stake)
                .and_modify(|stake| stake.used_bytes += used);
            let is_late = waited_s > 0.0 && part.arrived.get().is_none_or(|&arrived| arrived > at);
            self.tally.count(part.program, |account| {
                account.used_bytes += used;
                account.late_bytes += if is_late { used } else { 0 };
            });
            served = Some(part.program);
        }
        if let Some(program) = served {
            entry.drop_spent(around);
            let requests = entry.demand(pages, event.op);
            spared = Some((program, requests + spared.map_or(0, |walk| walk.1)));
        }
        if let Some((program, requests)) = spared {
            let wait_s = if requests == 0 {
                0.0
            } else {
                f64::from(requests) * latency_s()
            };
            self.tally
                .count(program, |account| account.saved_s += wait_s - waited_s);
        }
        spared.is_some()
    }

    /// Counts what is left of a stake's pages as wasted.
    pub fn write_off(&mut self, key: Key, stake: &Stake) {
        for path in &stake.files {
            let Some(entry) = self.files.get_mut(path) else {
                continue;
            };
            let wasted: u64 = entry
                .parts
                .extract_if(.., |part| part.stake == key)
                .map(|part| part.unused.bytes())
                .sum();
            self.tally
                .count(stake.program, |account| account.wasted_bytes += wasted);
            entry.walk.take_if(|walk| walk.0 == key);
            if entry.parts.is_empty() && entry.walk.is_none() {
                self.files.remove(path);
            }
        }
    }
}
