//! Blends a new sighting into a variant, page by page.

use foldhash::HashMap;

use super::Need;
use crate::table::{Action, Micros};
use crate::{Name, PageSet, Pages};

/// Needs less likely than this are forgotten.
const FORGOTTEN: f32 = 0.1;
/// Pages of one need whose probabilities are this close stay together, so needs do not splinter.
const ALIKE: f32 = 0.2;

/// What the new sighting did with one file.
#[derive(Default)]
struct Fresh {
    pages: PageSet,
    /// The position of its first need.
    first: usize,
}

/// Each probability moves by `rate` towards 1 if `new` has the need, and towards 0 if not.
/// The order is that of `new`; a need that it lacks stays behind the one that it came after.
pub fn merge(old: &[Need], new: Vec<Need>, rate: f32) -> Vec<Need> {
    let mut fresh: HashMap<&Name, Fresh> = HashMap::default();
    for (first, need) in new.iter().enumerate() {
        let file = fresh.entry(&need.path).or_insert(Fresh {
            first,
            ..Fresh::default()
        });
        file.pages.extend(need.action.runs().iter().copied());
    }
    let mut earlier: HashMap<&Name, Vec<&Need>> = HashMap::default();
    let mut merged: Vec<(usize, Need)> = Vec::with_capacity(new.len());
    let mut after = 0;
    for need in old {
        earlier.entry(&need.path).or_default().push(need);
        let file = fresh.get(&need.path);
        after = file.map_or(after, |file| file.first);
        let probability = need.probability * (1.0 - rate);
        let unconfirmed = match (file, &need.action) {
            (None, action) => Some(action.clone()),
            (Some(file), Action::Read(runs)) if new[file.first].version == need.version => {
                let left: Box<[Pages]> = runs
                    .iter()
                    .flat_map(|&run| file.pages.missing(run))
                    .collect();
                (!left.is_empty()).then_some(Action::Read(left))
            }
            (Some(_), _) => None,
        };
        if let Some(action) = unconfirmed.filter(|_| probability >= FORGOTTEN) {
            let due = new.get(after).map_or(Micros(0), |need| need.due);
            merged.push((
                2 * after + 1,
                Need {
                    action,
                    probability,
                    due,
                    path: need.path.clone(),
                    ..*need
                },
            ));
        }
    }
    for (at, need) in new.iter().enumerate() {
        let earlier = earlier.get(&need.path).map_or(&[][..], Vec::as_slice);
        for (before, action) in split_by_history(need, earlier) {
            let probability = (before + (1.0 - before) * rate).min(1.0);
            merged.push((
                2 * at,
                Need {
                    action,
                    probability,
                    path: need.path.clone(),
                    ..*need
                },
            ));
        }
    }
    merged.sort_by_key(|&(place, _)| place);
    merged.into_iter().map(|(_, need)| need).collect()
}

/// The parts of `need`, each with the probability that it had; the likeliest first.
fn split_by_history(need: &Need, earlier: &[&Need]) -> Vec<(f32, Action)> {
    // Pages of another version are no guide, but the habit of reading the file is.
    let comparable =
        |old: &&Need| old.version == need.version && matches!(old.action, Action::Read(_));
    let (Action::Read(runs), true) = (&need.action, earlier.iter().any(comparable)) else {
        let before = earlier
            .iter()
            .map(|old| old.probability)
            .fold(0.0, f32::max);
        return vec![(before, need.action.clone())];
    };
    if let Some(same) = earlier.iter().find(|old| old.action == need.action) {
        return vec![(same.probability, need.action.clone())];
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
    parts.sort_by(|a, b| b.0.total_cmp(&a.0));
    let mut groups = Vec::new();
    let mut rest = parts.as_slice();
    while let Some(&(likeliest, _)) = rest.first() {
        let (group, later) =
            rest.split_at(rest.partition_point(|part| likeliest - part.0 <= ALIKE));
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
