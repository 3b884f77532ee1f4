//! Readahead within a large file that a process reads or faults through in order, or at a fixed stride.
//!
//! The kernel keeps one or two small requests ahead of such a reader, and none for a stride. That
//! leaves a link with a long round trip mostly idle.

use std::collections::VecDeque;

use crate::event::{Event, Flags};
use crate::scan::Request;
use crate::table::{Action, File, Version};
use crate::time::since;
use crate::tuning::readahead::{
    CONFIRMED_REQUESTS, LARGE_FILE_BYTES, MAX_STREAMS, STREAM_QUIET, STREAM_WINDOW,
};
use crate::tuning::schedule::{QUICK_LATENCY_S, READAHEAD_PAGES};
use crate::{Name, PAGE_BYTES, PageSet, Pages};

/// What the kernel's readahead asks for at once.
const REQUEST_BYTES: u64 = READAHEAD_PAGES as u64 * PAGE_BYTES;

#[derive(Debug)]
struct Cursor {
    path: Name,
    size: u64,
    /// The furthest use.
    offset: u64,
    length: u64,
    /// From the use before that one, and whether it was the same the time before.
    stride: u64,
    is_strided: bool,
    /// What the uses that have continued it would have taken, and what they have waited.
    requests: f64,
    waited_s: f64,
    moved_ns: i64,
    /// A miss has come after a pause. A resting probe does not tell whether the device took that long.
    may_be_slow: bool,
    /// Once anything has been asked for, the offset at which that goes on.
    next: Option<u64>,
}

/// Those of one process.
#[derive(Debug, Default)]
pub struct Streams {
    /// The latest last.
    cursors: VecDeque<Cursor>,
    /// What it may still fetch, once that is known. The pages are charged to the agent, so beyond
    /// the room in the reader's own limit they would take the cache of others.
    pub room_bytes: Option<u64>,
}

impl Streams {
    pub fn concerns(event: &Event) -> bool {
        event.size >= Some(LARGE_FILE_BYTES) && event.pages().is_some()
    }

    pub fn observe(&mut self, event: &Event) {
        let Some(size) = event.size.filter(|_| Self::concerns(event)) else {
            return;
        };
        let continues = |it: &Cursor| it.path == event.path && it.is_continued_by(event);
        let known = self.cursors.iter().rposition(continues);
        let cursor = match known.and_then(|at| self.cursors.remove(at)) {
            Some(cursor) => cursor.moved_to(event),
            None => {
                let before = self.cursors.iter().rfind(|it| it.path == event.path);
                Cursor {
                    path: event.path.clone(),
                    size,
                    offset: event.offset,
                    length: event.length,
                    stride: before.map_or(0, |it| event.offset.saturating_sub(it.offset)),
                    is_strided: false,
                    requests: 0.0,
                    waited_s: 0.0,
                    moved_ns: event.time_ns,
                    may_be_slow: false,
                    next: None,
                }
            }
        };
        self.cursors.push_back(cursor);
        if self.cursors.len() > MAX_STREAMS {
            self.cursors.pop_front();
        }
    }

    /// Whether one is still to be judged by its next reads.
    pub fn may_be_beginning(&self, now_ns: i64) -> bool {
        self.cursors.iter().any(|it| {
            it.may_be_slow
                && it.requests < 2.0 * CONFIRMED_REQUESTS
                && since(it.moved_ns, now_ns) < STREAM_QUIET
        })
    }

    /// Whether one would begin if the room were known.
    pub fn needs_room(&self) -> bool {
        self.room_bytes.is_none() && self.cursors.iter().any(Cursor::is_confirmed)
    }

    /// What has come into the windows.
    pub fn advance(&mut self) -> Vec<Request> {
        let Some(room) = &mut self.room_bytes else {
            return Vec::new();
        };
        let request = |cursor: &mut Cursor| {
            let pages = cursor.ask(*room);
            *room = room.saturating_sub(pages.bytes());
            let file = File {
                version: Some(Version::of_size(cursor.size)),
                ..File::unversioned(cursor.path.clone())
            };
            (!pages.is_empty()).then(|| (file, Action::Read(pages.runs().into()), None))
        };
        let confirmed = self.cursors.iter_mut().filter(|it| it.is_confirmed());
        confirmed.filter_map(request).collect()
    }
}

impl Cursor {
    fn end(&self) -> u64 {
        self.offset.saturating_add(self.length)
    }

    fn keeps_stride(&self, event: &Event) -> bool {
        self.stride > event.length.saturating_add(PAGE_BYTES)
            && event.offset.checked_sub(self.offset) == Some(self.stride)
    }

    fn is_continued_by(&self, event: &Event) -> bool {
        let start = self.offset.saturating_sub(REQUEST_BYTES);
        let near = start..=self.end().saturating_add(REQUEST_BYTES);
        near.contains(&event.offset) || self.keeps_stride(event)
    }

    fn moved_to(mut self, event: &Event) -> Self {
        self.waited_s += event.waited_s();
        let end = event.offset.saturating_add(event.length);
        let new = end.saturating_sub(self.end().max(event.offset));
        if new > 0 {
            self.is_strided = self.keeps_stride(event);
            let requests = new as f64 / REQUEST_BYTES as f64;
            self.requests += if self.is_strided {
                requests.ceil()
            } else {
                requests
            };
            self.stride = event.offset.saturating_sub(self.offset);
            let now_ns = event.time_ns.saturating_add_unsigned(event.latency_ns);
            let pause = since(std::mem::replace(&mut self.moved_ns, now_ns), now_ns);
            self.may_be_slow |=
                event.flags.contains(Flags::WAITED) && pause.as_secs_f64() >= QUICK_LATENCY_S;
            (self.offset, self.length) = (event.offset, event.length);
        }
        self
    }

    /// Where the kernel's own requests come quickly, more in flight would only cost processor time.
    fn is_confirmed(&self) -> bool {
        self.next.is_some()
            || self.requests >= CONFIRMED_REQUESTS
                && self.waited_s >= self.requests * QUICK_LATENCY_S
    }

    /// The pages that have come into the window, up to about `most_bytes`.
    fn ask(&mut self, most_bytes: u64) -> PageSet {
        let (first, step, length) = match self.is_strided {
            true => (
                self.offset.saturating_add(self.stride),
                self.stride,
                self.length,
            ),
            false => (self.end(), REQUEST_BYTES, REQUEST_BYTES),
        };
        let window = STREAM_WINDOW.after(self.requests) as u64 / length.div_ceil(REQUEST_BYTES);
        let from = self.next.unwrap_or(0).saturating_sub(first).div_ceil(step);
        let to = window.max(1).min(from.saturating_add(most_bytes / length));
        // Each batch costs an open, and small ones would make small requests.
        if to.saturating_sub(from) <= window / 8 {
            return PageSet::default();
        }
        let at = |number: u64| first.saturating_add(number.saturating_mul(step));
        let start = match self.is_strided {
            true => at(from),
            false => self.next.unwrap_or(0).max(first),
        };
        self.next = Some(at(to));
        let parts = (from..to).map(|number| Pages::covering(at(number), length));
        let before = Pages::holding(&(start..at(from)));
        let all = Pages::covering(0, self.size);
        let parts = parts.chain((start < at(from)).then_some(before));
        parts.map(|it| it.intersect(all)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::event::Op;

    const MIB: u64 = 1 << 20;
    const SIZE: u64 = 256 * MIB;

    /// What is asked for during reads of `length` at `offsets`, each of which waits `wait_us`.
    fn asked(offsets: impl Iterator<Item = u64>, length: u64, wait_us: u64, room: u64) -> PageSet {
        let (mut streams, mut all) = (Streams::default(), PageSet::default());
        for offset in offsets {
            streams.observe(&Event {
                op: Op::Read,
                path: "/file".into(),
                offset,
                length,
                size: Some(SIZE),
                latency_ns: wait_us * 1000,
                flags: Flags::WAITED,
                ..Event::default()
            });
            if streams.needs_room() {
                streams.room_bytes = Some(room);
            }
            for (_, action, _) in streams.advance() {
                all.extend(action.runs().iter().copied());
            }
        }
        all
    }

    fn every(bytes: u64, count: u64) -> impl Iterator<Item = u64> {
        (0..count).map(move |number| number * bytes)
    }

    #[test]
    fn the_window_of_a_sequential_reader_grows_to_its_limit_and_leaves_no_gap() {
        let ahead = |reads: u64| {
            let all = asked(every(50_000, reads), 50_000, 5000, SIZE);
            assert_eq!(all.runs().len(), 1);
            all.runs()[0].byte_range().end - reads * 50_000
        };
        assert!((MIB..4 * MIB).contains(&ahead(13)));
        assert!((27 * MIB..33 * MIB).contains(&ahead(2000)));
    }

    #[test]
    fn a_stride_gets_only_its_own_pages() {
        let all = asked(every(MIB, 100), 8192, 5000, SIZE);
        let own = |run: &Pages| run.start.is_multiple_of(256) && run.len() == 2;
        assert!(all.runs().len() > 200 && all.runs().iter().all(own));
    }

    #[test]
    fn random_reads_and_a_quick_device_are_left_alone() {
        let mut random = fastrand::Rng::with_seed(1);
        let offsets = (0..50_000).map(|_| random.u64(..SIZE / 8192) * 8192);
        assert!(asked(offsets, 8192, 5000, SIZE).is_empty());
        assert!(asked(every(MIB, 100), MIB, 1000, SIZE).is_empty());
    }

    #[test]
    fn no_more_is_fetched_than_the_reader_has_room_for() {
        let all = asked(every(MIB, 200), MIB, 50_000, 20 * MIB);
        assert!((10 * MIB..=20 * MIB).contains(&all.bytes()));
    }
}
