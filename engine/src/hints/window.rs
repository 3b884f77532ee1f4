//! The hinted pages that lie within the prefetch horizon.
//!
//! The horizon is as far as the reader could get, on cache hits alone, while one request is
//! served. Fetching further ahead saves nothing and takes memory.

use std::collections::BTreeMap;

use super::cursors::Cursor;
use super::list::{List, Position, length};
use crate::schedule::Cost;
use crate::tuning::hints::{
    CALL_S, COPY_BYTES_PER_S, LIKELY_CURSOR, MAX_WINDOW_BYTES, MAX_WINDOW_SEGMENTS,
    NEIGHBOUR_PAGES, REACTION_S,
};
use crate::tuning::schedule::READAHEAD_PAGES;
use crate::{Name, PAGE_BYTES, Pages};

/// A part of one hint, at most one request long.
#[derive(Clone, Debug)]
pub struct Segment {
    pub file: Name,
    pub pages: Pages,
    /// The hinted bytes in it, and where it ends in the list.
    pub bytes: u64,
    pub end: Position,
    /// Whether it is known to lie within its file.
    pub is_sized: bool,
    pub cursor: u64,
    pub probability: f32,
    /// Where it begins: 0 at the reader, and 1 at the horizon.
    pub depth: f64,
}

/// The small segments of a window, by their places in their files.
pub struct Neighbours<'a>(BTreeMap<(u64, u32), &'a Segment>);

impl<'a> Neighbours<'a> {
    pub fn new(segments: impl Iterator<Item = &'a Segment>) -> Self {
        let small = segments.filter(|it| it.pages.len() < READAHEAD_PAGES);
        Self(
            small
                .map(|it| ((it.file.fingerprint(), it.pages.start), it))
                .collect(),
        )
    }

    /// `segment`, and those close enough to share its request, however much later they are needed.
    pub fn take_around(&mut self, segment: &'a Segment) -> Vec<&'a Segment> {
        let (file, Pages { start, end }) = (segment.file.fingerprint(), segment.pages);
        if self.0.remove(&(file, start)).is_none() {
            return vec![segment];
        }
        let near = (file, start.saturating_sub(NEIGHBOUR_PAGES))
            ..=(file, end.saturating_add(NEIGHBOUR_PAGES));
        let others = self.0.extract_if(near, |_, _| true).map(|(_, it)| it);
        others.chain([segment]).collect()
    }
}

/// The segments ahead of `cursors`, in order of need. They take about `room` bytes at most.
pub fn segments(list: &List, cursors: &[Cursor], cost: &Cost, room: u64) -> Vec<Segment> {
    let likely = || {
        cursors
            .iter()
            .filter(|cursor| cursor.probability() >= LIKELY_CURSOR)
    };
    let shared_by = likely().map(Cursor::trust).sum::<f64>().max(1.0);
    let mut segments = Vec::new();
    for cursor in likely() {
        let mut depth = 0.0;
        let within = ahead(list, cursor, cost.largest).map_while(|segment| {
            let time =
                (CALL_S + segment.bytes as f64 / COPY_BYTES_PER_S) / (cost.latency_s + REACTION_S);
            let memory = segment.pages.bytes() as f64 / room.min(MAX_WINDOW_BYTES) as f64;
            let segment = Segment { depth, ..segment };
            depth += time.max(memory).max(1.0 / MAX_WINDOW_SEGMENTS) * shared_by / cursor.trust();
            (segment.depth < 1.0 && room > 0).then_some(segment)
        });
        segments.extend(within);
    }
    segments.sort_by(|a, b| a.depth.total_cmp(&b.depth));
    segments
}

fn ahead(list: &List, cursor: &Cursor, largest: u32) -> impl Iterator<Item = Segment> {
    let step = u64::from(largest) * PAGE_BYTES;
    list.ahead(cursor.at)
        .flat_map(move |(number, hint, mut rest)| {
            // A file of unknown size is taken for a small one until it has been opened.
            if !hint.is_sized() {
                rest.end = rest
                    .start
                    .saturating_add(Pages::new(0, READAHEAD_PAGES).bytes());
            }
            std::iter::from_fn(move || {
                let boundary = (rest.start / step * step).saturating_add(step);
                let bytes = rest.start..rest.end.min(boundary);
                rest.start = bytes.end;
                (!bytes.is_empty()).then(|| Segment {
                    file: hint.file.clone(),
                    pages: Pages::holding(&bytes),
                    bytes: length(&bytes),
                    end: Position {
                        hint: number,
                        offset: bytes.end,
                    },
                    is_sized: hint.is_sized(),
                    cursor: cursor.id,
                    probability: cursor.probability(),
                    depth: 0.0,
                })
            })
        })
}

#[cfg(test)]
mod tests {
    use super::super::cursors::Cursors;
    use super::*;
    use crate::profile::Profile;

    fn window_mib(device: &str, room: u64) -> u64 {
        let mut list = List::default();
        list.push("/large".into(), 0..1 << 40);
        let cost = Cost::from(&Profile::builtin(device).unwrap());
        let segments = segments(&list, &Cursors::new(Position::default()).all, &cost, room);
        segments.iter().map(|segment| segment.bytes).sum::<u64>() >> 20
    }

    #[test]
    fn a_slower_device_has_a_further_horizon_and_memory_caps_it() {
        assert_eq!(
            ["ssd", "network", "hdd"].map(|name| window_mib(name, 1 << 30)),
            [10, 20, 49]
        );
        assert_eq!(window_mib("hdd", 4 << 20), 4);
        assert_eq!(window_mib("hdd", 0), 0);
    }
}
