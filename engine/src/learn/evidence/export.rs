//! From evidence to a table.

use std::collections::BTreeMap;

use foldhash::HashMap;

use super::Evidence;
use super::ageing::Ageing;
use super::bound::Bound;
use super::cluster::{Cluster, clusters};
use super::sample::{Sample, Shape, Subject};
use crate::Name;
use crate::table::{Builder, Episode, Follower, Micros, Rule, Table, Variant};
use crate::tuning::learn::{
    MAX_ALIASES, MAX_FOLLOWERS, MAX_RULES, MAX_RULES_BESIDE_EPISODES, MIN_FOLLOWER_PROBABILITY,
};
use crate::tuning::merge::MAX_MERGED_STEPS;
use crate::tuning::plan::SURE_VARIANT;
use crate::user::ROOT;

impl Evidence {
    /// The table, with only the names that `min_hosts` hosts have used. What has the least support
    /// is left out until it is within a table's limits, and `fits` accepts it.
    pub fn table(&self, min_hosts: usize, fits: impl Fn(&Table) -> bool) -> Table {
        let counts = self.users.counts();
        let is_shared = |name: &Name| counts.reaches(name, min_hosts);
        let mut clusters = self.clusters(&is_shared);
        clusters.sort_by(|a, b| b.support.total_cmp(&a.support));
        self.keep_within_limits(&mut clusters);
        loop {
            let table = assemble(&self.training, &clusters, &is_shared);
            if clusters.is_empty() || fits(&table) {
                return table;
            }
            clusters.truncate(clusters.len() * 3 / 4);
        }
    }

    fn clusters(&self, is_shared: &impl Fn(&Name) -> bool) -> Vec<Cluster<'_>> {
        let mut subjects: BTreeMap<&Subject, Vec<&Sample>> = BTreeMap::new();
        let (mut bound, mut cuts) = (Bound::new(self.rooms.bytes), HashMap::default());
        for sample in &self.samples {
            bound.admit(&sample.subject, sample.room(&self.rooms), sample.bytes);
            subjects.entry(&sample.subject).or_default().push(sample);
            cuts.extend(
                bound
                    .is_full(&&sample.subject)
                    .then(|| (&sample.subject, sample.priority())),
            );
        }
        let last = self.samples.last().filter(|_| bound.is_spent());
        let ageing = Ageing::of(&self.samples);
        subjects.retain(|subject, _| subject.names().iter().all(is_shared));
        let of_subject = |(subject, samples): (&Subject, Vec<_>)| {
            // A light sample also stands for those like it that were cut.
            let cut = cuts.get(subject).copied().or(last.map(Sample::priority));
            let least_weight = cut.map_or(0.0, |it| 1.0 / it.max(f64::EPSILON));
            clusters(&samples, least_weight, &ageing, is_shared)
        };
        subjects.into_iter().flat_map(of_subject).collect()
    }

    fn keep_within_limits(&self, clusters: &mut Vec<Cluster>) {
        let (mut rules, mut rule_items) = match self.training.is_auto() {
            true => MAX_RULES_BESIDE_EPISODES,
            false => MAX_RULES,
        };
        let mut steps = MAX_MERGED_STEPS;
        let take = |left: &mut usize, count| left.checked_sub(count).map(|it| *left = it).is_some();
        clusters.retain(|cluster| match cluster.subject {
            Subject::Startup => true,
            Subject::Episode(..) => take(&mut steps, 1 + cluster.steps.len()),
            Subject::Rule(_) => {
                let items = cluster.steps.iter().map(|it| 1 + it.action.runs().len());
                take(&mut rule_items, items.sum()) && take(&mut rules, 1)
            }
        });
    }
}

/// `clusters` come in order of support, so that a path's first entry has its usual size.
fn assemble(training: &Table, clusters: &[Cluster], is_shared: &impl Fn(&Name) -> bool) -> Table {
    let mut builder = Builder::default();
    builder.table = training.clone();
    let mut episodes: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for cluster in clusters {
        let steps = cluster
            .steps
            .iter()
            .map(|it| it.export(&mut builder))
            .collect();
        match cluster.subject {
            Subject::Startup => builder.table.startup = steps,
            Subject::Episode(start, trigger) => {
                episodes
                    .entry((*start, trigger))
                    .or_default()
                    .push((cluster, steps));
            }
            Subject::Rule(context) => {
                let context = context.iter().map(|it| builder.file(it, None)).collect();
                builder.table.rules.push(Rule { context, steps });
            }
        }
    }
    let places = Places::of(
        episodes
            .values()
            .map(|variants| variants.iter().map(|it| it.0)),
    );
    for ((start, trigger), variants) in episodes {
        let aliases = aliases(variants.iter().map(|it| it.0), is_shared);
        let names = [trigger].into_iter().chain(aliases);
        let triggers = names.map(|it| builder.file(it, None)).collect();
        let variant = |(cluster, steps): (&Cluster, _)| Variant {
            weight: cluster.weight,
            seen_ns: 0,
            steps,
            followers: places.followers(cluster),
        };
        builder.table.episodes.push(Episode {
            user: ROOT,
            start,
            triggers,
            variants: variants.into_iter().map(variant).collect(),
        });
    }
    builder.table
}

/// The best supported first.
fn aliases<'a>(
    variants: impl Iterator<Item = &'a Cluster<'a>>,
    is_shared: &impl Fn(&Name) -> bool,
) -> impl Iterator<Item = &'a Name> {
    let mut support: BTreeMap<&Name, f64> = BTreeMap::new();
    for cluster in variants {
        for (share, sample) in &cluster.members {
            for alias in &sample.aliases {
                *support.entry(alias).or_default() += share * cluster.share;
            }
        }
    }
    let mut aliases: Vec<_> = support.into_iter().filter(|it| is_shared(it.0)).collect();
    aliases.sort_by(|a, b| b.1.total_cmp(&a.1));
    aliases.into_iter().map(|it| it.0).take(MAX_ALIASES)
}

/// Where the hosts' variants are in the merged table, as an episode's number and a variant's.
#[derive(Default)]
struct Places {
    by_shape: HashMap<Shape, (u32, u32)>,
    /// For a variant that was cut from the evidence, where its episode nearly always goes one way.
    by_episode: HashMap<u64, (u32, u32)>,
}

impl Places {
    fn of<'a>(episodes: impl Iterator<Item = impl Iterator<Item = &'a Cluster<'a>>>) -> Self {
        let mut places = Self::default();
        for (variants, episode) in episodes.zip(0..) {
            for (cluster, variant) in variants.zip(0..) {
                for shape in cluster.members.iter().map(|it| it.1.shape()) {
                    places.by_shape.entry(shape).or_insert((episode, variant));
                    if cluster.share >= SURE_VARIANT.into() {
                        places.by_episode.insert(shape.episode, (episode, variant));
                    }
                }
            }
        }
        places
    }

    fn followers(&self, cluster: &Cluster) -> Vec<Follower> {
        let mut sums: BTreeMap<(u32, u32), (f64, f64)> = BTreeMap::new();
        for (share, sample) in &cluster.members {
            for next in &sample.followers {
                let place = self.by_shape.get(&next.shape);
                if let Some(&place) = place.or(self.by_episode.get(&next.shape.episode)) {
                    let (probability, after) = sums.entry(place).or_default();
                    let part = share * f64::from(next.probability);
                    *probability += part;
                    *after += part * f64::from(next.after.0);
                }
            }
        }
        let follower = |((episode, variant), (probability, after)): (_, (f64, f64))| Follower {
            episode,
            variant,
            probability: probability.min(1.0) as f32,
            after: Micros((after / probability).round() as u32),
        };
        let mut followers: Vec<Follower> = sums.into_iter().map(follower).collect();
        followers.retain(|it| it.probability >= MIN_FOLLOWER_PROBABILITY);
        followers.sort_by(|a, b| b.probability.total_cmp(&a.probability));
        followers.truncate(MAX_FOLLOWERS);
        followers.sort_by_key(|it| it.after);
        followers
    }
}
