//! How a stream learns that its reader has moved on.

use std::time::Duration;

use super::state::Stream;
use crate::event::{Event, Op};
use crate::hints::file::File;
use crate::time::since;
use crate::tuning::hints::UPDATE_INTERVAL;
use crate::{Name, PAGE_BYTES};

impl<H> Stream<H> {
    /// Takes a batch of events. Returns the process of the last hinted read, if there was one.
    ///
    /// `is_reader` is asked about every event, and told whether it concerns a hinted file.
    pub fn observe(
        &mut self,
        events: &[Event],
        mut is_reader: impl FnMut(&Event, bool) -> bool,
        now_ns: i64,
    ) -> Option<u32> {
        self.cursors.next_batch();
        let mut reader = None;
        for event in events {
            let read =
                (event.pages()).and_then(|it| Some((it, self.list.hinted_name(&event.path)?)));
            match (is_reader(event, read.is_some()), read) {
                (true, Some((_, name))) if self.read(&name, event) => reader = Some(event.pid),
                (false, Some((pages, name))) => {
                    let file = self.list.files.get_mut(&name);
                    let shared = file.map_or(0, |file| file.read_by_another(pages));
                    self.held_bytes = self.held_bytes.saturating_sub(shared);
                }
                _ => {}
            }
        }
        if reader.is_some() {
            (self.moved_ns, self.coverage.is_doubtful) = (now_ns, false);
        }
        reader
    }

    /// Nothing is known to be the stream's alone once events have been missed. It still takes memory.
    pub fn record_missed_events(&mut self) {
        (self.list.files.values_mut()).for_each(|file| _ = file.disown());
    }

    /// Whether the probe cannot see the next read, so that the caller has to count the reader's
    /// bytes and [`Self::advance`].
    pub fn is_unobserved(&self) -> bool {
        let next = self.list.ahead(self.cursors.rear()).next();
        let opened = next.and_then(|(_, hint, _)| self.list.files[&hint.file].opened.as_ref());
        self.loaded_bytes.is_none()
            && opened.is_some_and(|it| self.coverage.is_doubtful || !it.is_watched)
    }

    /// Moves the cursor over up to `bytes` of what has been requested. Returns how many.
    pub fn advance(&mut self, bytes: u64, now_ns: i64) -> u64 {
        let mut passed = 0;
        for segment in self.window() {
            let is_requested = |file: &&mut File| {
                segment.is_sized && file.requested.missing(segment.pages).next().is_none()
            };
            let file = self.list.files.get_mut(&segment.file).filter(is_requested);
            let Some(file) = file.filter(|_| passed + segment.bytes <= bytes) else {
                break;
            };
            file.unread.remove(segment.pages);
            passed += segment.bytes;
            self.cursors.restart(segment.end);
            self.moved_ns = now_ns;
        }
        passed
    }

    /// How soon [`Self::update`] should be called if nothing happens.
    pub fn update_interval(&self, now_ns: i64) -> Duration {
        (since(self.moved_ns, now_ns) / 4).clamp(UPDATE_INTERVAL[0], UPDATE_INTERVAL[1])
    }

    /// Returns whether the read was hinted.
    fn read(&mut self, name: &Name, event: &Event) -> bool {
        // A mapping says where reading may begin, and not that it has happened.
        let length = match event.op {
            Op::Map => event.length.min(PAGE_BYTES),
            _ => event.length,
        };
        let bytes = event.offset..event.offset.saturating_add(length);
        if let Some(size) = event.size {
            self.list.set_size(name, size);
        }
        (self.list.files.entry(name.clone())).and_modify(|file| file.read_by_reader(&bytes));
        let is_hinted =
            self.loaded_bytes.is_none() && self.cursors.observe(&mut self.list, name, &bytes);
        if is_hinted {
            self.governor.read(&bytes);
        }
        is_hinted
    }
}
