//! Learns which launches follow which, across a pause in which the disk could work ahead.

use std::collections::VecDeque;
use std::time::Duration;

use foldhash::HashMap;

use super::episode::{EpisodeModel, Key};
use super::variant::{FollowerModel, Match};
use crate::table::{Micros, Start};
use crate::tuning::learn::{
    FOLLOWER_PAUSE_NS, FOLLOWER_REACH, MAX_FOLLOWERS, MAX_LAUNCH_GROUPS, RESUMED_LAUNCHES,
};

/// Launches that can follow each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum LaunchGroup {
    /// Those that are no part of another launch, such as the commands that a person gives.
    TopLevel,
    /// Those of one running script or build.
    ChildrenOf(u32),
}

/// A launch that has been learned.
#[derive(Clone, Debug)]
pub struct Launch {
    pub key: Key,
    pub matched: Match,
    pub pid: u32,
    pub began_ns: i64,
    /// When it last used anything new.
    pub ended_ns: i64,
}

/// The latest launches of each group and user.
#[derive(Clone, Debug, Default)]
pub struct Timelines(HashMap<(LaunchGroup, u32), VecDeque<Launch>>);

impl Timelines {
    /// Lets the launches that a table saw last lead to the first ones after it.
    pub fn resume(episodes: &HashMap<Key, EpisodeModel>) -> Self {
        let mut latest: Vec<Launch> = Vec::new();
        for (key, episode) in episodes.iter().filter(|(key, _)| key.0 == Start::Launch) {
            latest.extend(episode.variants.iter().map(|variant| Launch {
                key: key.clone(),
                matched: Match {
                    serial: variant.serial,
                    before_ns: variant.seen_ns,
                },
                pid: 0,
                began_ns: variant.seen_ns,
                ended_ns: variant.seen_ns,
            }));
        }
        latest.sort_by_key(|launch| (launch.ended_ns, launch.matched.serial));
        let mut timelines = Self::default();
        for launch in latest.into_iter().rev() {
            let timeline = timelines
                .0
                .entry((LaunchGroup::TopLevel, launch.key.2))
                .or_default();
            if timeline.len() < RESUMED_LAUNCHES {
                timeline.push_front(launch);
            }
        }
        timelines
    }

    pub fn add(
        &mut self,
        group: LaunchGroup,
        launch: Launch,
        episodes: &mut HashMap<Key, EpisodeModel>,
    ) {
        if self.0.len() >= MAX_LAUNCH_GROUPS {
            self.0
                .retain(|&(group, _), _| group == LaunchGroup::TopLevel);
        }
        let timeline = self.0.entry((group, launch.key.2)).or_default();
        // Launches are learned as they end, so a long one arrives after its followers.
        for other in timeline.iter() {
            count_follower(other, &launch, episodes);
            count_follower(&launch, other, episodes);
        }
        timeline.retain(|other| other.matched.serial != launch.matched.serial);
        timeline.push_back(launch);
        let processes = |timeline: &VecDeque<Launch>| {
            1 + timeline
                .iter()
                .zip(timeline.iter().skip(1))
                .filter(|(a, b)| a.pid != b.pid)
                .count()
        };
        while processes(timeline) > FOLLOWER_REACH || timeline.len() > 2 * RESUMED_LAUNCHES {
            timeline.pop_front();
        }
    }
}

fn count_follower(leader: &Launch, follower: &Launch, episodes: &mut HashMap<Key, EpisodeModel>) {
    let pause_ns = follower.began_ns.saturating_sub(leader.ended_ns);
    let is_first_since = follower.matched.before_ns <= leader.ended_ns;
    if !FOLLOWER_PAUSE_NS.contains(&pause_ns)
        || !is_first_since
        || leader.matched.serial == follower.matched.serial
    {
        return;
    }
    let variants = episodes
        .get_mut(&leader.key)
        .map(|episode| &mut episode.variants);
    let Some(variant) = variants.and_then(|variants| {
        variants
            .iter_mut()
            .find(|variant| variant.serial == leader.matched.serial)
    }) else {
        return;
    };
    let (rate, after) = (
        variant.rate(),
        Micros::from(Duration::from_nanos(pause_ns as u64)),
    );
    match variant
        .followers
        .iter_mut()
        .find(|next| next.serial == follower.matched.serial)
    {
        Some(next) => {
            next.probability = (next.probability + rate).min(1.0);
            next.after = Micros(next.after.0.midpoint(after.0));
        }
        None => variant.followers.push(FollowerModel {
            serial: follower.matched.serial,
            probability: rate,
            after,
        }),
    }
    variant
        .followers
        .sort_by(|a, b| b.probability.total_cmp(&a.probability));
    variant.followers.truncate(MAX_FOLLOWERS);
}
