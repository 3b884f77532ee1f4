//! Learns which launches follow which, across a pause in which the disk could work ahead.

use std::collections::VecDeque;
use std::time::Duration;

use foldhash::HashMap;

use super::Key;
use super::habit::{Habit, Seen};
use crate::table::{Micros, Start};

/// A pause in this range is worth working in. Shorter ones are covered by the enclosing episode.
const PAUSE_NS: std::ops::Range<i64> = 500_000_000..1_200_000_000_000;
/// A launch can be led to by the launches of this many earlier processes.
const REACH: usize = 4;
/// How many variants of a resumed table count as just seen.
const RESUMED: usize = 16;
const MAX_NEXT: usize = 12;
const MAX_CIRCLES: usize = 1024;

/// Launches that can follow each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Circle {
    /// Those that are no part of another launch, such as the commands that a person gives.
    TopLevel,
    /// Those of one running script or build.
    ChildrenOf(u32),
}

/// A variant that has come after another.
#[derive(Clone, Debug)]
pub struct Next {
    pub serial: u64,
    pub probability: f32,
    pub after: Micros,
}

impl Next {
    /// Its leader has been seen again. Returns whether it is still worth keeping.
    pub fn fade(&mut self, rate: f32) -> bool {
        self.probability *= 1.0 - rate;
        self.probability >= 0.05
    }
}

/// A launch that has been learned.
#[derive(Clone, Debug)]
pub struct Launch {
    pub key: Key,
    pub seen: Seen,
    pub pid: u32,
    pub began_ns: i64,
    /// When it last used anything new.
    pub ended_ns: i64,
}

/// The latest launches of each circle.
#[derive(Clone, Debug, Default)]
pub struct Timelines(HashMap<Circle, VecDeque<Launch>>);

impl Timelines {
    /// Lets the launches that a table saw last lead to the first ones after it.
    pub fn resume(habits: &HashMap<Key, Habit>) -> Self {
        let mut latest: Vec<Launch> = Vec::new();
        for (key, habit) in habits.iter().filter(|(key, _)| key.0 == Start::Launch) {
            latest.extend(habit.ways.iter().map(|way| Launch {
                key: key.clone(),
                seen: Seen {
                    serial: way.serial,
                    before_ns: way.seen_ns,
                },
                pid: 0,
                began_ns: way.seen_ns,
                ended_ns: way.seen_ns,
            }));
        }
        latest.sort_by_key(|launch| (launch.ended_ns, launch.seen.serial));
        let latest = latest.split_off(latest.len().saturating_sub(RESUMED));
        Self([(Circle::TopLevel, latest.into())].into_iter().collect())
    }

    pub fn add(&mut self, circle: Circle, launch: Launch, habits: &mut HashMap<Key, Habit>) {
        if self.0.len() >= MAX_CIRCLES {
            self.0.retain(|&circle, _| circle == Circle::TopLevel);
        }
        let timeline = self.0.entry(circle).or_default();
        // Launches are learned as they end, so a long one arrives after its followers.
        for other in timeline.iter() {
            credit(other, &launch, habits);
            credit(&launch, other, habits);
        }
        timeline.retain(|other| other.seen.serial != launch.seen.serial);
        timeline.push_back(launch);
        let processes = |timeline: &VecDeque<Launch>| {
            1 + timeline
                .iter()
                .zip(timeline.iter().skip(1))
                .filter(|(a, b)| a.pid != b.pid)
                .count()
        };
        while processes(timeline) > REACH || timeline.len() > 2 * RESUMED {
            timeline.pop_front();
        }
    }
}

fn credit(leader: &Launch, follower: &Launch, habits: &mut HashMap<Key, Habit>) {
    let pause_ns = follower.began_ns.saturating_sub(leader.ended_ns);
    let is_first_since = follower.seen.before_ns <= leader.ended_ns;
    if !PAUSE_NS.contains(&pause_ns)
        || !is_first_since
        || leader.seen.serial == follower.seen.serial
    {
        return;
    }
    let ways = habits.get_mut(&leader.key).map(|habit| &mut habit.ways);
    let Some(way) =
        ways.and_then(|ways| ways.iter_mut().find(|way| way.serial == leader.seen.serial))
    else {
        return;
    };
    let (rate, after) = (
        way.rate(),
        Micros::from(Duration::from_nanos(pause_ns as u64)),
    );
    match way
        .next
        .iter_mut()
        .find(|next| next.serial == follower.seen.serial)
    {
        Some(next) => {
            next.probability = (next.probability + rate).min(1.0);
            next.after = Micros(next.after.0.midpoint(after.0));
        }
        None => way.next.push(Next {
            serial: follower.seen.serial,
            probability: rate,
            after,
        }),
    }
    way.next
        .sort_by(|a, b| b.probability.total_cmp(&a.probability));
    way.next.truncate(MAX_NEXT);
}
