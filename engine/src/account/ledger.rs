//! Follows fetched pages until they are used or given up on, and estimates the waiting saved.

use std::time::Duration;

use foldhash::HashMap;

use super::totals::Totals;
use crate::budget::Grant;
use crate::event::{Comm, Event, Flags, Op};
use crate::plan::{Prediction, PredictionId, Predictions};
use crate::schedule::{Fetched, Report, Ticket};
use crate::time::{after, since};
use crate::tuning::schedule::READAHEAD_PAGES;
use crate::{Name, PageSet, Pages};

/// Pages of one request that have not been used.
#[derive(Debug)]
struct Pending {
    prediction: PredictionId,
    program: Comm,
    /// Its first page, used or not.
    start: u32,
    unused: PageSet,
    grant: Grant,
    ticket: Ticket,
    due_ns: i64,
    arrived_ns: Option<i64>,
}

#[derive(Debug, Default)]
struct Entry {
    /// By their starts.
    parts: Vec<Pending>,
    /// No part spans more pages.
    widest: u32,
    /// The requests for the file's metadata that its first user is spared.
    lookup: Option<(PredictionId, Comm, u64)>,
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
    fn demand(&mut self, pages: Pages, op: Op) -> u64 {
        // A fault maps all the cached pages around the one that it needs, and that one is unknown.
        let needless = match op {
            Op::Fault => pages.len().min(READAHEAD_PAGES) / 2,
            _ => 0,
        };
        let mut requests = 0;
        loop {
            let missing: u32 = self.demanded.missing(pages).map(|it| it.len()).sum();
            let Some(gap) = self
                .demanded
                .missing(pages)
                .next()
                .filter(|_| missing > needless)
            else {
                return requests;
            };
            // A fault reads around its page; a read, ahead of it.
            let behind = if op == Op::Read {
                0
            } else {
                READAHEAD_PAGES.saturating_sub(gap.len()) / 2
            };
            let start = gap.start.saturating_sub(behind);
            self.demanded
                .insert(Pages::new(start, start.saturating_add(READAHEAD_PAGES)));
            requests += 1;
        }
    }
}

#[derive(Debug, Default)]
pub struct Ledger {
    files: HashMap<Name, Entry>,
    /// The end of the latest wait that has been taken off the saving.
    waited_until_ns: i64,
    pub totals: Totals,
}

impl Ledger {
    /// Takes in what the command `ticket` has done.
    pub fn record(
        &mut self,
        report: Report,
        ticket: Ticket,
        predictions: &mut Predictions,
        now_ns: i64,
    ) {
        match report {
            Report::Stale => self.totals.stale_files += 1,
            Report::Answered(..) | Report::Resized(..) | Report::OldCopy(_) => {}
            Report::LookedUp(id, path, requests) => {
                if let Some(prediction) = predictions.get_mut(&id) {
                    prediction.files.push(path.clone());
                    let lookup = &mut self.files.entry(path).or_default().lookup;
                    lookup.get_or_insert((id, prediction.program(), 0)).2 += requests;
                }
            }
            Report::Bridged(id, bytes) => {
                self.record_waste(predictions.get(&id).map(|it| it.program()), bytes)
            }
            Report::Fetched(fetched) => match predictions.get_mut(&fetched.prediction) {
                Some(prediction) => self.record_pages(fetched, ticket, prediction, now_ns),
                // It ended while the request was being made.
                None => self.record_waste(None, fetched.pages.bytes()),
            },
            Report::Arrived(path) => {
                let parts = self
                    .files
                    .get_mut(&path)
                    .into_iter()
                    .flat_map(|it| &mut it.parts);
                for part in parts.filter(|part| part.ticket == ticket) {
                    part.arrived_ns.get_or_insert(now_ns);
                }
            }
        }
    }

    fn record_waste(&mut self, program: Option<Comm>, bytes: u64) {
        self.totals
            .count(program.unwrap_or(Comm::new(b"(ended)")), |account| {
                account.fetched_bytes += bytes;
                account.wasted_bytes += bytes;
            });
    }

    fn record_pages(
        &mut self,
        fetched: Fetched,
        ticket: Ticket,
        prediction: &mut Prediction,
        now_ns: i64,
    ) {
        let (path, unused, program) = (fetched.path, fetched.pages, prediction.program());
        let Some((first, last)) = unused.runs().first().zip(unused.runs().last()) else {
            return;
        };
        let (span, bytes) = (Pages::new(first.start, last.end), unused.bytes());
        if prediction.fetched_bytes == 0 && !prediction.cause.is_early() {
            self.totals
                .record_reaction(since(prediction.triggered_ns, now_ns));
        }
        prediction.fetched_bytes += bytes;
        if prediction.files.last() != Some(&path) {
            prediction.files.push(path.clone());
        }
        self.totals
            .count(program, |account| account.fetched_bytes += bytes);
        self.totals.fetched_for(program, &path);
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
                self.totals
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
            Pending {
                start: span.start,
                prediction: fetched.prediction,
                program,
                unused,
                grant: fetched.grant,
                ticket,
                due_ns: fetched.due_ns,
                arrived_ns: None,
            },
        );
    }

    /// Takes in what a program did. Returns whether that used anything fetched.
    ///
    /// `value_s` gives the wait for so many requests to the event's device.
    pub fn observe(
        &mut self,
        event: &Event,
        predictions: &mut Predictions,
        value_s: impl FnOnce(u64) -> f64,
    ) -> bool {
        let waited_s = if event.flags.contains(Flags::WAITED) {
            event.latency_ns as f64 * 1e-9
        } else {
            0.0
        };
        if waited_s > 0.0 {
            self.totals
                .count(event.comm, |account| account.waited_s += waited_s);
        }
        let Some(entry) = self.files.get_mut(&event.path) else {
            return false;
        };
        let mut spared = entry
            .lookup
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
            predictions.entry(part.prediction).and_modify(|it| {
                it.used_bytes += used;
                it.reached_ns = [it.reached_ns[1], it.reached_ns[2], part.due_ns];
            });
            let is_late = waited_s > 0.0 && part.arrived_ns.is_none_or(|it| it > event.time_ns);
            self.totals.count(part.program, |account| {
                account.used_bytes += used;
                account.late_bytes += if is_late { used } else { 0 };
            });
            served = Some(part.program);
        }
        if let Some(program) = served {
            entry.drop_spent(around);
            let requests = entry.demand(pages, event.op);
            spared = Some((program, requests + spared.map_or(0, |lookup| lookup.1)));
        }
        if let Some((program, requests)) = spared {
            let wait_s = if requests == 0 {
                0.0
            } else {
                value_s(requests)
            };
            // Threads that wait at the same time lose that time once.
            let end_ns = after(event.time_ns, Duration::from_secs_f64(waited_s));
            let lost = since(event.time_ns.max(self.waited_until_ns), end_ns);
            if waited_s > 0.0 {
                self.waited_until_ns = self.waited_until_ns.max(end_ns);
            }
            (self.totals).count(program, |it| it.saved_s += wait_s - lost.as_secs_f64());
        }
        spared.is_some()
    }

    /// Counts the pages that a prediction's program has passed over as wasted, to free their part
    /// of the budget.
    pub fn write_off_passed(&mut self, id: PredictionId, prediction: &mut Prediction) {
        let reached_ns = prediction.reached_ns.into_iter().fold(i64::MAX, i64::min);
        if reached_ns > prediction.pruned.0 || prediction.has_many_files() {
            self.write_off(id, prediction, reached_ns);
            prediction.pruned = (reached_ns, prediction.files.len());
        }
    }

    /// Counts what is left of a prediction's pages as wasted, if they were due before `due_ns`.
    pub fn write_off(&mut self, id: PredictionId, prediction: &mut Prediction, due_ns: i64) {
        let mut wasted = 0;
        prediction.files.retain(|path| {
            let Some(entry) = self.files.get_mut(path) else {
                return false;
            };
            let passed =
                (entry.parts).extract_if(.., |it| it.prediction == id && it.due_ns < due_ns);
            wasted += passed.map(|part| part.unused.bytes()).sum::<u64>();
            let has_parts = entry.parts.iter().any(|part| part.prediction == id);
            entry.lookup.take_if(|lookup| lookup.0 == id && !has_parts);
            if entry.parts.is_empty() && entry.lookup.is_none() {
                self.files.remove(path);
            }
            has_parts
        });
        if wasted > 0 {
            (self.totals).count(prediction.program(), |account| {
                account.wasted_bytes += wasted
            });
        }
    }
}
