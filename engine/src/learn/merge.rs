//! Blends a new observation into a variant, page by page.

use std::sync::Arc;

use foldhash::HashMap;

use super::step::LearnedStep;
use crate::table::{Action, Micros};
use crate::tuning::learn::{ALIKE_PROBABILITY, MIN_STEP_PROBABILITY};
use crate::{Name, PageSet, Pages};

/// What the new observation did with one file.
#[derive(Default)]
struct ObservedFile {
    pages: PageSet,
    /// The position of its first step.
    first: usize,
}

/// Each probability moves by `rate` towards 1 if `new` has the step, and towards 0 if not.
/// The order is that of `new`; a step that it lacks stays behind the one that it came after.
pub fn merge(old: &[LearnedStep], new: Vec<LearnedStep>, rate: f32) -> Vec<LearnedStep> {
    let mut observed: HashMap<&Name, ObservedFile> = HashMap::default();
    for (first, step) in new.iter().enumerate() {
        let file = observed.entry(&step.path).or_insert(ObservedFile {
            first,
            ..ObservedFile::default()
        });
        file.pages.extend(step.action.runs().iter().copied());
    }
    let mut earlier: HashMap<&Name, Vec<&LearnedStep>> = HashMap::default();
    let mut merged: Vec<(usize, LearnedStep)> = Vec::with_capacity(new.len());
    let mut after = 0;
    for step in old {
        earlier.entry(&step.path).or_default().push(step);
        let file = observed.get(&step.path);
        after = file.map_or(after, |file| file.first);
        let probability = step.probability * (1.0 - rate);
        let unconfirmed = match (file, &step.action) {
            (None, action) => Some(action.clone()),
            (Some(file), Action::Read(runs)) if new[file.first].size() == step.size() => {
                let left: Arc<[Pages]> = runs
                    .iter()
                    .flat_map(|&run| file.pages.missing(run))
                    .collect();
                (!left.is_empty()).then_some(Action::Read(left))
            }
            (Some(_), _) => None,
        };
        if let Some(action) = unconfirmed.filter(|_| probability >= MIN_STEP_PROBABILITY) {
            let due = new.get(after).map_or(Micros(0), |step| step.due);
            merged.push((
                2 * after + 1,
                LearnedStep {
                    action,
                    probability,
                    due,
                    path: step.path.clone(),
                    ..*step
                },
            ));
        }
    }
    for (at, step) in new.iter().enumerate() {
        let earlier = earlier.get(&step.path).map_or(&[][..], Vec::as_slice);
        for (before, action) in split_by_history(step, earlier) {
            let probability = (before + (1.0 - before) * rate).min(1.0);
            merged.push((
                2 * at,
                LearnedStep {
                    action,
                    probability,
                    path: step.path.clone(),
                    ..*step
                },
            ));
        }
    }
    merged.sort_by_key(|&(place, _)| place);
    merged.into_iter().map(|(_, step)| step).collect()
}

/// The parts of `step`, each with the probability that it had; the likeliest first.
fn split_by_history(step: &LearnedStep, earlier: &[&LearnedStep]) -> Vec<(f32, Action)> {
    // Pages of another size are no guide, but that the file was read is.
    let comparable =
        |old: &&LearnedStep| old.size() == step.size() && matches!(old.action, Action::Read(_));
    let (Action::Read(runs), true) = (&step.action, earlier.iter().any(comparable)) else {
        let before = earlier
            .iter()
            .map(|old| old.probability)
            .fold(0.0, f32::max);
        return vec![(before, step.action.clone())];
    };
    if let Some(same) = earlier.iter().find(|old| old.action == step.action) {
        return vec![(same.probability, step.action.clone())];
    }
    let mut unseen: PageSet = runs.iter().copied().collect();
    let mut parts: Vec<(f32, Pages)> = Vec::new();
    for old in earlier {
        for &run in old.action.runs() {
            parts.extend(unseen.within(run).map(|pages| (old.probability, pages)));
            unseen.remove(run);
        }
    }
    parts.extend(unseen.runs().iter().map(|&pages| (0.0, pages)));
    group_by_probability(parts)
}

/// Joins pages that are about as likely into one action; the likeliest first.
pub fn group_by_probability(mut parts: Vec<(f32, Pages)>) -> Vec<(f32, Action)> {
    parts.sort_by(|a, b| b.0.total_cmp(&a.0));
    let mut groups = Vec::new();
    let mut rest = parts.as_slice();
    while let Some(&(likeliest, _)) = rest.first() {
        let (group, later) =
            rest.split_at(rest.partition_point(|part| likeliest - part.0 <= ALIKE_PROBABILITY));
        let pages: PageSet = group.iter().map(|part| part.1).collect();
        let weighted: f32 = group
            .iter()
            .map(|part| part.0 * part.1.bytes() as f32)
            .sum();
        groups.push((
            weighted / pages.bytes() as f32,
            Action::Read(pages.runs().into()),
        ));
        rest = later;
    }
    groups
}
