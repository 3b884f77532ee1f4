//! Taking episodes out of a table.

use std::cmp::Reverse;

use engine::table::{Episode, Start, Table};

/// The steps kept for bursts that have happened only once. A program that runs all day makes such
/// bursts without end, and most never come again.
const ONE_OFF_STEPS: usize = 30_000;

/// Drops the oldest bursts that have not recurred, beyond their room. Their files stay listed.
pub fn drop_old_one_offs(table: &mut Table) {
    let seen_ns = |episode: &Episode| match (episode.start, &episode.variants[..]) {
        (Start::Burst, [only]) if only.weight <= 1.0 => Some(only.seen_ns),
        _ => None,
    };
    let mut one_offs: Vec<(i64, usize)> = (table.episodes.iter())
        .filter_map(|episode| Some((seen_ns(episode)?, episode.variants[0].steps.len())))
        .collect();
    one_offs.sort_unstable_by_key(|&(seen_ns, _)| Reverse(seen_ns));
    let mut steps = 0;
    let first_beyond = one_offs.into_iter().find(|(_, more)| {
        steps += more;
        steps > ONE_OFF_STEPS
    });
    if let Some((limit_ns, _)) = first_beyond {
        retain_episodes(table, |it| seen_ns(it).is_none_or(|ns| ns > limit_ns));
    }
}

/// Keeps the episodes that `keep` likes, and the followers that lead to those.
pub fn retain_episodes(table: &mut Table, keep: impl Fn(&Episode) -> bool) {
    let places = retain_numbered(&mut table.episodes, keep);
    for variant in table.episodes.iter_mut().flat_map(|it| &mut it.variants) {
        variant.followers.retain_mut(|next| {
            let place = places[next.episode as usize];
            place.map(|new| next.episode = new).is_some()
        });
    }
}

/// Keeps the items that `keep` likes, and returns the new position of each old one.
pub fn retain_numbered<T>(items: &mut Vec<T>, keep: impl Fn(&T) -> bool) -> Vec<Option<u32>> {
    let mut next = 0..;
    let mut places = Vec::with_capacity(items.len());
    items.retain(|item| {
        let place = keep(item).then(|| next.next()).flatten();
        places.push(place);
        place.is_some()
    });
    places
}

#[cfg(test)]
mod tests {
    use engine::table::{Action, FileId, Micros, Step, Variant};

    use super::*;

    #[test]
    fn only_old_bursts_that_never_came_again_make_room() {
        let step = Step {
            file: FileId(0),
            action: Action::ReadAll,
            probability: 1.0,
            due: Micros(0),
        };
        let episode = |(start, weight, seen_ns)| Episode {
            start,
            triggers: vec![FileId(0)],
            variants: vec![Variant {
                weight,
                seen_ns,
                steps: vec![step.clone(); ONE_OFF_STEPS / 2],
                followers: Vec::new(),
            }],
        };
        let episodes = [
            (Start::Launch, 1.0, 1),
            (Start::Burst, 1.97, 2),
            (Start::Burst, 1.0, 6),
            (Start::Burst, 1.0, 3),
            (Start::Burst, 1.0, 4),
            (Start::Burst, 1.0, 5),
        ];
        let mut table = Table {
            episodes: episodes.map(episode).into(),
            ..Table::default()
        };
        drop_old_one_offs(&mut table);
        let kept = table.episodes.iter().map(|it| it.variants[0].seen_ns);
        assert_eq!(kept.collect::<Vec<_>>(), [1, 2, 6, 5]);
    }
}
