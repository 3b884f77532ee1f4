//! Small traces whose results can be worked out by hand, and random ones for the properties.

mod agent;
mod prefetching;
mod properties;
mod timing;

use std::time::Duration;

use engine::event::{Event, Flags, Op};
use engine::profile::Profile;

use super::*;

const BLOCK: u64 = 4096;
const MS: i64 = 1_000_000;

/// 10 ms a request and 1 ms a block, without readahead.
fn disk() -> Setup {
    Setup::new(Profile {
        readahead_bytes: 0,
        ..Profile::new("disk", 0.010, BLOCK as f64 * 1000.0, 1.0)
    })
}

fn case(spec: &str, blocks: u64) -> Case {
    Case {
        source: Source::Online(spec.parse().unwrap()),
        cache_bytes: blocks * BLOCK,
        policy: Policy::Lru,
    }
}

fn simulate_hosts(hosts: &[&[Event]], setup: &Setup, cases: &[Case]) -> Vec<Outcome> {
    let mut feeds: Vec<Feed<'_>> = (hosts.iter())
        .map(|events| Feed::new(|| Box::new(events.iter().cloned().map(Ok))))
        .collect();
    run_feeds(&mut feeds, setup, cases, &|_| {}).unwrap()
}

fn simulate(events: &[Event], setup: &Setup, case: Case) -> Outcome {
    simulate_hosts(&[events], setup, &[case]).remove(0)
}

fn open(ms: i64, path: &str) -> Event {
    Event {
        time_ns: ms * MS,
        path: path.into(),
        ..Event::default()
    }
}

fn read(ms: i64, path: &str, blocks: std::ops::Range<u64>) -> Event {
    Event {
        op: Op::Read,
        offset: blocks.start * BLOCK,
        length: (blocks.end - blocks.start) * BLOCK,
        size: Some(1024 * BLOCK),
        ..open(ms, path)
    }
}

/// A reference to each letter, `gap_ms` apart.
fn references(letters: &str, gap_ms: i64) -> Vec<Event> {
    (letters.chars().zip(0..))
        .map(|(letter, at)| open(at * gap_ms, &letter.to_string()))
        .collect()
}

fn ms(seconds: f64) -> u64 {
    (seconds * 1000.0).round() as u64
}
