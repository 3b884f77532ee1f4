//! Weighs the samples of one subject, and sorts them into variants.

use super::ageing::Ageing;
use super::blend::blend;
use super::sample::{Sample, Subject};
use crate::Name;
use crate::learn::step::LearnedStep;
use crate::learn::variant::VariantModel;
use crate::tuning::learn::{MAX_VARIANTS, SAME_VARIANT};
use crate::tuning::merge::MAX_WEIGHT;

/// A variant, a rule or the boot list of the merged table.
pub struct Cluster<'a> {
    pub subject: &'a Subject,
    /// Each with its share of the cluster.
    pub members: Vec<(f64, &'a Sample)>,
    pub steps: Vec<LearnedStep>,
    /// How often the fleet has seen it, with older days counting for less.
    pub support: f64,
    /// Its part of the subject's support.
    pub share: f64,
    /// The same on the scale of one host's table.
    pub weight: f32,
}

/// Clusters `samples`, of which none counts as lighter than `least_weight`.
pub fn clusters<'a>(
    samples: &[&'a Sample],
    least_weight: f64,
    ageing: &Ageing,
    is_shared: impl Fn(&Name) -> bool,
) -> Vec<Cluster<'a>> {
    let weight = |it: &Sample| f64::from(it.weight).max(least_weight);
    let aged = |it: &Sample| weight(it) * ageing.factor(it.day);
    let mut weighed: Vec<(f64, &Sample)> = samples.iter().map(|&it| (aged(it), it)).collect();
    weighed.sort_by(|a, b| b.0.total_cmp(&a.0));
    let total: f64 = weighed.iter().map(|it| it.0).sum();
    let seen: f64 = samples.iter().map(|it| weight(it)).sum();

    let subject = &samples[0].subject;
    let room = match subject {
        Subject::Episode(..) => MAX_VARIANTS,
        _ => 1,
    };
    // Each sample is compared with the first of each group, which is its heaviest.
    let mut groups: Vec<Vec<(f64, &Sample, VariantModel)>> = Vec::new();
    for (weight, sample) in weighed {
        let steps = sample.steps.iter().filter(|it| is_shared(&it.path));
        let model = VariantModel::new(0, 1.0, 0, steps.cloned().collect());
        let differences = groups.iter().map(|it| it[0].2.difference(&model));
        match differences.enumerate().min_by(|a, b| a.1.total_cmp(&b.1)) {
            Some((at, difference)) if difference <= SAME_VARIANT || groups.len() >= room => {
                groups[at].push((weight, sample, model));
            }
            _ => groups.push(vec![(weight, sample, model)]),
        }
    }

    let cluster = |group: Vec<(f64, &'a Sample, VariantModel)>| {
        let support: f64 = group.iter().map(|it| it.0).sum();
        let lists: Vec<_> = group
            .iter()
            .map(|it| (it.0 / support, &it.2.steps[..]))
            .collect();
        Cluster {
            subject,
            members: group.iter().map(|it| (it.0 / support, it.1)).collect(),
            steps: blend(&lists),
            support,
            share: support / total,
            weight: ((support / total * seen.min(MAX_WEIGHT.into())) as f32).max(1e-6),
        }
    };
    let clusters = groups.into_iter().map(cluster);
    clusters.filter(|it| !it.steps.is_empty()).collect()
}
