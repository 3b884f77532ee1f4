//! Taking episodes and files out of a table.

use std::cmp::Reverse;

use crate::Name;
use crate::table::{Episode, FileId, Start, Step, Table};
use crate::tuning::learn::MAX_ONE_OFF_STEPS;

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
        steps > MAX_ONE_OFF_STEPS
    });
    if let Some((limit_ns, _)) = first_beyond {
        retain_episodes(table, |it| seen_ns(it).is_none_or(|ns| ns > limit_ns));
    }
}

/// Removes the `unwanted` files and all that refers to them. Returns how many there were.
pub fn remove_files(table: &mut Table, unwanted: impl Fn(&Name) -> bool) -> usize {
    let before = table.files.len();
    let files = retain_numbered(&mut table.files, |file| !unwanted(&file.path));
    let renumber = |id: &mut FileId| files[id.index()].map(|new| id.0 = new).is_some();
    let renumber_steps = |steps: &mut Vec<Step>| steps.retain_mut(|step| renumber(&mut step.file));
    renumber_steps(&mut table.startup);
    table.rules.retain_mut(|rule| {
        renumber_steps(&mut rule.steps);
        !rule.steps.is_empty() && rule.context.iter_mut().all(renumber)
    });
    retain_episodes(table, |episode| {
        files[episode.triggers[0].index()].is_some()
    });
    for episode in &mut table.episodes {
        episode.triggers.retain_mut(renumber);
        for variant in &mut episode.variants {
            renumber_steps(&mut variant.steps);
        }
    }
    before - table.files.len()
}

/// Keeps the episodes that `keep` accepts, and the followers that lead to those.
fn retain_episodes(table: &mut Table, keep: impl Fn(&Episode) -> bool) {
    let places = retain_numbered(&mut table.episodes, keep);
    for variant in table.episodes.iter_mut().flat_map(|it| &mut it.variants) {
        variant.followers.retain_mut(|next| {
            let place = places[next.episode as usize];
            place.map(|new| next.episode = new).is_some()
        });
    }
}

/// Keeps the items that `keep` accepts, and returns the new position of each old one.
fn retain_numbered<T>(items: &mut Vec<T>, keep: impl Fn(&T) -> bool) -> Vec<Option<u32>> {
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
    use super::*;
    use crate::table::{Action, Builder, Follower, Micros, Rule, Variant};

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
                steps: vec![step.clone(); MAX_ONE_OFF_STEPS / 2],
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

    /// A table in which each program reads, and is followed by, each of the others.
    fn table(paths: &[&str]) -> Table {
        let mut builder = Builder::default();
        let ids: Vec<FileId> = paths
            .iter()
            .map(|&path| builder.file(&path.into(), None))
            .collect();
        let step = |&file: &FileId| Step {
            file,
            action: Action::ReadAll,
            probability: 1.0,
            due: Micros(0),
        };
        let steps: Vec<Step> = ids.iter().map(step).collect();
        let follower = |id: &FileId| Follower {
            episode: id.0,
            variant: 0,
            probability: 1.0,
            after: Micros(1),
        };
        let variant = Variant {
            weight: 1.0,
            seen_ns: 0,
            steps: steps.clone(),
            followers: ids.iter().map(follower).collect(),
        };
        let mut table = builder.table;
        for &id in &ids {
            table.rules.push(Rule {
                context: vec![id],
                steps: steps.clone(),
            });
            table.episodes.push(Episode {
                start: Start::Launch,
                triggers: vec![id],
                variants: vec![variant.clone()],
            });
        }
        table.startup = steps;
        table
    }

    #[test]
    fn a_table_that_forgot_a_folder_is_one_that_never_knew_it() {
        let mut known = table(&["/a", "/b/c", "/bc", "/b", "/d"]);
        let unwanted = |path: &Name| path.as_path().starts_with("/b");
        assert_eq!(remove_files(&mut known, unwanted), 2);
        assert_eq!(known, table(&["/a", "/bc", "/d"]));
    }
}
