//! How a stream learns that its reader has moved on.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use engine::event::{Event, Op};
use engine::{Name, PAGE_BYTES};

use super::Stream;
use crate::hints::window::Span;

impl Stream {
    /// Returns whether any of `events` was a hinted read.
    pub(super) fn observe(&mut self, events: &[Event]) -> bool {
        self.link.backlog.fetch_sub(events.len(), Relaxed);
        self.follower.next_batch();
        let mut moved = false;
        for event in events {
            self.readers.observe(event);
            let Some((pages, name)) = event
                .pages()
                .and_then(|pages| Some((pages, self.list.hinted_name(&event.path)?)))
            else {
                continue;
            };
            if self.readers.is_reader(event) {
                moved |= self.read(&name, event);
            } else if let Some(file) = self.list.files.get_mut(&name) {
                self.fetcher.held_bytes = self
                    .fetcher
                    .held_bytes
                    .saturating_sub(file.read_by_another(pages));
            }
        }
        if moved {
            self.moved = Instant::now();
            self.sight.is_doubtful = false;
            self.readers.explain_all();
        }
        moved
    }

    fn read(&mut self, name: &Name, event: &Event) -> bool {
        // A mapping says where reading may begin, and not that it has happened.
        let length = if event.op == Op::Map {
            event.length.min(PAGE_BYTES)
        } else {
            event.length
        };
        let bytes = event.offset..event.offset.saturating_add(length);
        if let Some(size) = event.size {
            self.list.set_size(name, size);
        }
        self.list
            .files
            .entry(name.clone())
            .and_modify(|file| file.read_by_reader(&bytes));
        let is_hinted = self.load.is_none() && self.follower.observe(&mut self.list, name, &bytes);
        if is_hinted {
            self.readers.latest = event.pid;
            self.governor.read(&bytes);
        }
        is_hinted
    }

    /// Where the probe cannot see the next read, goes by how many bytes the readers have read.
    /// Returns whether that has moved the front.
    pub(super) fn guess_progress(&mut self, window: &[Span], now: Instant) -> bool {
        let next = window
            .first()
            .and_then(|span| self.list.files[&span.file].facts.as_ref());
        if !next.is_some_and(|facts| self.sight.is_doubtful || !facts.is_watched) {
            return false;
        }
        let unseen = self.readers.unexplained_bytes(now);
        let passed = self.pass(window, unseen);
        self.readers.explain(passed);
        passed > 0
    }

    /// Moves the front over up to `bytes` of what has been asked for. Returns how many.
    pub(super) fn pass(&mut self, window: &[Span], bytes: u64) -> u64 {
        let mut passed = 0;
        for span in window {
            if passed + span.bytes > bytes || !self.list.files[&span.file].is_settled(span.pages) {
                break;
            }
            passed += span.bytes;
            self.follower.restart(span.end);
            let file = self.list.files.entry(span.file.clone());
            file.and_modify(|file| _ = file.unread.remove(span.pages));
            self.moved = Instant::now();
        }
        passed
    }
}
