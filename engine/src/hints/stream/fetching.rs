//! Keeps a stream's window cached: gives the scheduler its wants, and takes in what became of them.

use std::time::Duration;

use super::state::{HINTS, Stream};
use crate::hints::file::Opened;
use crate::hints::quota::Refusal;
use crate::hints::release;
use crate::hints::window::{Neighbours, Segment};
use crate::schedule::{
    Command, Completion, Device, Estimator, Fetched, Found, Part, Report, Ticket, Want, Wanted, Way,
};
use crate::table::File;
use crate::time::{after, since};
use crate::tuning::hints::{
    EVICTION_DECAY_DIVISOR, HINTS_BEHIND, LONG_WAIT_S, PAUSE, REFILL_DEPTH, RELEASE_DIVISOR,
    RELEASE_RETRY_PER_FILE, SORTED_SEGMENTS,
};
use crate::user::View;
use crate::{Name, Pages};

impl<H: Clone> Stream<H> {
    /// Takes a new reading of the memory that the reader and the agent have to spare.
    pub fn set_spare_memory(&mut self, bytes: u64) {
        self.memory.spare_bytes = bytes;
        self.memory.evicted_bytes -= self.memory.evicted_bytes / EVICTION_DECAY_DIVISOR;
    }

    /// Brings the window and the cache up to date, with the memory shared among `streams`.
    /// Returns how a load has ended, if one just has.
    pub fn update(&mut self, streams: usize, now_ns: i64) -> Option<Result<(), Refusal>> {
        self.memory.streams = streams;
        self.retire(self.cursors.rear().hint.saturating_sub(HINTS_BEHIND));
        self.queue.update(now_ns);
        let loaded = self.go_on_loading(now_ns);
        let surely_helps = self.has_found_missing && self.queue.cost().latency_s >= LONG_WAIT_S;
        let window = match self.governor.suspends(now_ns, surely_helps) {
            true if self.loaded_bytes.is_none() => Vec::new(),
            _ => self.window(),
        };
        if self.loaded_bytes.is_none() {
            self.release(&window, now_ns);
            let unread = |it: &Segment| self.list.files[&it.file].unread.within(it.pages);
            let is_reading = since(self.moved_ns, now_ns) < PAUSE;
            let unread = window.iter().filter(|_| is_reading).flat_map(unread);
            self.ahead_grant.shrink_to(unread.map(Pages::bytes).sum());
        }
        self.request(&window, now_ns);
        loaded
    }

    pub fn has_command(&mut self, now_ns: i64) -> bool {
        self.queue.has_command(now_ns)
    }

    pub fn next_command(&mut self, now_ns: i64) -> Option<Command<H>> {
        self.queue.next_command(now_ns)
    }

    /// See [`Queue::next_read_of`](crate::schedule::Queue::next_read_of).
    pub fn next_read_of(&mut self, path: &Name, now_ns: i64) -> Option<Command<H>> {
        self.queue.next_read_of(path, now_ns)
    }

    pub fn complete(&mut self, ticket: Ticket, completion: Completion<H>) {
        if let Completion::Opened(found, _) = &completion
            && let Some(name) = self.queue.opening(ticket).cloned()
        {
            self.opened(&name, found.as_ref().ok());
        }
        for report in self.queue.complete(ticket, completion) {
            if let Report::Fetched(fetched) = report {
                self.fetched(fetched);
            }
        }
    }

    /// Gives the scheduler the parts of `window` that it has not had.
    fn request(&mut self, window: &[Segment], now_ns: i64) {
        // What was wanted for a cursor that has lost its window will not be read.
        let is_served = |id: &u64| window.iter().any(|segment| segment.cursor == *id);
        if !self.served.iter().all(is_served) {
            self.withdraw();
        }
        let is_new = |it: &Segment| {
            self.list.files[&it.file]
                .requested
                .missing(it.pages)
                .next()
                .is_some()
        };
        let first = window.iter().position(is_new);
        let Some(first) = first.filter(|&at| window[at].depth < REFILL_DEPTH) else {
            return;
        };
        let group_s = SORTED_SEGMENTS as f64 * self.queue.cost().occupancy_s;
        let mut wants: Vec<Want> = Vec::new();
        let mut neighbours = Neighbours::new(window[first..].iter().filter(|it| is_new(it)));
        for group in window[first..].chunks(SORTED_SEGMENTS) {
            self.next_due_ns = after(self.next_due_ns, Duration::from_secs_f64(group_s));
            for segment in group.iter().flat_map(|it| neighbours.take_around(it)) {
                let Some(file) = self.list.files.get_mut(&segment.file) else {
                    continue;
                };
                let probability = segment.probability;
                let missing = file.requested.missing(segment.pages);
                let ranges: Vec<Wanted> =
                    missing.map(|pages| Wanted { pages, probability }).collect();
                if ranges.is_empty() {
                    continue;
                }
                file.requested.insert(segment.pages);
                if !self.served.contains(&segment.cursor) {
                    self.served.push(segment.cursor);
                }
                let file = File::unversioned(segment.file.clone());
                wants.push(Want::new(file, ranges, self.next_due_ns));
            }
        }
        (self.queue).add(HINTS, wants, now_ns);
    }

    fn release(&mut self, window: &[Segment], now_ns: i64) {
        let memory = self.memory.bytes();
        let excess = self.held_bytes.saturating_sub(memory);
        // Where the probe does not see the reader, it may not see others either.
        if excess == 0 || self.coverage.is_doubtful || now_ns < self.next_release_ns {
            return;
        }
        let bytes = excess + memory / RELEASE_DIVISOR;
        let chosen = release::choose(&self.list, &self.cursors, window, bytes);
        if chosen.is_empty() {
            let files = self.list.files.len() as u32;
            self.next_release_ns = after(now_ns, RELEASE_RETRY_PER_FILE * files);
        }
        self.queue
            .release(chosen.into_iter().filter_map(|(path, pages)| {
                let file = self.list.files.get_mut(&path)?;
                let bytes = file.owned.remove(pages);
                file.requested.remove(pages);
                self.held_bytes = self.held_bytes.saturating_sub(bytes);
                self.account.released_bytes += bytes;
                self.account.wasted_bytes += file.unread.remove(pages);
                Some(Part {
                    view: View::default(),
                    identity: file.opened.as_ref()?.identity,
                    path,
                    handle: None,
                    pages,
                    position: None,
                    way: Way::default(),
                })
            }));
    }

    fn opened(&mut self, name: &Name, found: Option<&Found<H>>) {
        let Some(file) = self.list.files.get_mut(name) else {
            return;
        };
        let Some((found, (resolved, device))) =
            found.and_then(|it| Some((it, it.resolved.as_ref()?)))
        else {
            file.is_sized = false;
            return self.list.set_size(name, 0);
        };
        if (file.opened.as_ref()).is_some_and(|old| old.identity != found.identity) {
            file.disown();
        }
        file.opened = Some(Box::new(Opened {
            identity: found.identity,
            resolved: resolved.clone(),
            is_watched: self.coverage.covers(resolved),
        }));
        let evicted: u64 = found
            .missing
            .iter()
            .map(|&run| file.owned.remove(run))
            .sum();
        self.held_bytes = self.held_bytes.saturating_sub(evicted);
        let memory = &mut self.memory;
        memory.evicted_bytes = (memory.evicted_bytes + evicted).min(memory.spare_bytes / 2);
        self.has_found_missing |= !found.missing.is_empty();
        self.list.set_size(name, found.version.size);
        self.list.set_resolved(name, resolved);
        self.move_to(*device);
    }

    /// Schedules for the device of the latest file.
    fn move_to(&mut self, device: Device) {
        if self.queue.estimator.device.id != device.id {
            let new =
                (self.estimators.remove(&device.id)).unwrap_or_else(|| Estimator::new(device));
            let old = std::mem::replace(&mut self.queue.estimator, new);
            self.estimators.insert(old.device.id, old);
        }
    }

    fn fetched(&mut self, fetched: Fetched) {
        self.account.fetched_bytes += fetched.pages.bytes();
        let Some(file) = self.list.files.get_mut(&fetched.path) else {
            self.account.wasted_bytes += fetched.pages.bytes();
            return;
        };
        self.ahead_grant.absorb(fetched.grant);
        for &run in fetched.pages.runs() {
            file.unread.insert(run);
            if file.opened.as_ref().is_some_and(|it| it.is_watched) {
                self.held_bytes += file.claim(run);
            }
        }
    }
}
