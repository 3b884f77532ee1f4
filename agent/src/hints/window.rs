//! The hinted pages that lie within the prefetch horizon.
//!
//! The horizon is as far as the reader could get, on cache hits alone, while one request is
//! served. Fetching further ahead saves nothing and takes memory.

use engine::planner::requests::Cost;
use engine::{Name, PAGE_BYTES, Pages};

use super::follow::Front;
use super::list::{List, Position, length, pages};

/// What a cached read takes: the call, and the rate of the copy.
const CALL_S: f64 = 4e-6;
const COPY_BYTES_PER_S: f64 = 5e9;
/// How long it takes the agent to hear of a read and act on it.
const REACTION_S: f64 = 2e-3;
const MOST_SPANS: f64 = 2048.0;
const MOST_BYTES: u64 = 64 << 20;
/// A front that is less sure than this gets no window.
const LEAST_PROBABILITY: f32 = 0.4;

/// A piece of one hint, at most one request long.
#[derive(Clone, Debug)]
pub struct Span {
    pub file: Name,
    pub pages: Pages,
    /// The hinted bytes in it, and where it ends in the list.
    pub bytes: u64,
    pub end: Position,
    pub probability: f32,
    /// Where it begins: 0 at the reader, and 1 at the horizon.
    pub depth: f64,
}

/// The spans ahead of `fronts`, in order of need. They take about `room` bytes at most.
pub fn spans(list: &List, fronts: &[Front], cost: &Cost, room: u64) -> Vec<Span> {
    let likely = || {
        fronts
            .iter()
            .filter(|front| front.probability() >= LEAST_PROBABILITY)
    };
    let shared_by = likely().map(Front::trust).sum::<f64>().max(1.0);
    let mut spans = Vec::new();
    for front in likely() {
        let mut depth = 0.0;
        let within = ahead(list, front, cost.largest).map_while(|span| {
            let time =
                (CALL_S + span.bytes as f64 / COPY_BYTES_PER_S) / (cost.latency_s + REACTION_S);
            let memory = span.pages.bytes() as f64 / room.min(MOST_BYTES) as f64;
            let span = Span { depth, ..span };
            depth += time.max(memory).max(1.0 / MOST_SPANS) * shared_by / front.trust();
            (span.depth < 1.0 && room > 0).then_some(span)
        });
        spans.extend(within);
    }
    spans.sort_by(|a, b| a.depth.total_cmp(&b.depth));
    spans
}

fn ahead(list: &List, front: &Front, largest: u32) -> impl Iterator<Item = Span> {
    let step = u64::from(largest) * PAGE_BYTES;
    list.ahead(front.at)
        .flat_map(move |(number, hint, mut rest)| {
            // A file of unknown size is taken for a small one until it has been opened.
            if !hint.is_sized() {
                rest.end = rest.start.saturating_add(PAGE_BYTES);
            }
            std::iter::from_fn(move || {
                let boundary = (rest.start / step * step).saturating_add(step);
                let bytes = rest.start..rest.end.min(boundary);
                rest.start = bytes.end;
                (!bytes.is_empty()).then(|| Span {
                    file: hint.file.clone(),
                    pages: pages(&bytes),
                    bytes: length(&bytes),
                    end: Position {
                        hint: number,
                        offset: bytes.end,
                    },
                    probability: front.probability(),
                    depth: 0.0,
                })
            })
        })
}

#[cfg(test)]
mod tests {
    use engine::profile::Profile;

    use super::super::follow::Follower;
    use super::*;

    fn window_mib(device: &str, room: u64) -> u64 {
        let mut list = List::default();
        list.push("/large".into(), 0..1 << 40);
        let cost = Cost::from(&Profile::builtin(device).unwrap());
        let spans = spans(
            &list,
            &Follower::new(Position::default()).fronts,
            &cost,
            room,
        );
        spans.iter().map(|span| span.bytes).sum::<u64>() >> 20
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
