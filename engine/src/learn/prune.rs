//! Taking episodes and files out of a table.

use crate::Name;
use crate::table::{Episode, FileId, Step, Table, Variant, Version};
use crate::tuning::learn::MAX_ONE_OFF_STEPS;

/// Drops variants that have not recurred, beyond their room: the large and old first, so that a
/// scan does not push out a program that is new. Their files stay listed.
pub fn drop_old_one_offs(table: &mut Table) {
    let variants = || table.episodes.iter().flat_map(|it| &it.variants);
    let now_ns = variants().map(|it| it.seen_ns).max().unwrap_or(0);
    // A pack's variants have no time.
    let burden = |variant: &Variant| {
        let age_ns = u128::from(now_ns.abs_diff(variant.seen_ns));
        (variant.weight <= 1.0 && variant.seen_ns != 0)
            .then(|| age_ns * variant.steps.len() as u128)
    };
    let mut one_offs: Vec<(u128, usize)> = variants()
        .filter_map(|it| Some((burden(it)?, it.steps.len())))
        .collect();
    one_offs.sort_unstable();
    let mut steps = 0;
    let first_beyond = one_offs.into_iter().find(|(_, more)| {
        steps += more;
        steps > MAX_ONE_OFF_STEPS
    });
    let Some((limit, _)) = first_beyond else {
        return;
    };
    let keep = |variant: &Variant| burden(variant).is_none_or(|it| it < limit);
    let episodes = table.episodes.iter_mut();
    let places: Vec<_> = episodes
        .map(|it| retain_numbered(&mut it.variants, keep))
        .collect();
    for variant in table.episodes.iter_mut().flat_map(|it| &mut it.variants) {
        variant.followers.retain_mut(|next| {
            let place = places[next.episode as usize][next.variant as usize];
            place.map(|new| next.variant = new).is_some()
        });
    }
    retain_episodes(table, |it| !it.variants.is_empty());
}

/// Leaves of another machine's table what a pack would hold.
pub fn remove_host_facts(table: &mut Table) {
    for file in &mut table.files {
        file.inode = None;
        file.version = file.version.map(|it| Version::of_size(it.size));
    }
    for variant in table.episodes.iter_mut().flat_map(|it| &mut it.variants) {
        variant.seen_ns = 0;
        variant.followers.clear();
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
    use crate::table::{Action, Builder, Follower, Micros, Rule, Start};

    #[test]
    fn what_never_came_again_makes_room_if_it_is_old_and_large() {
        let step = Step {
            file: FileId(0),
            action: Action::ReadAll,
            probability: 1.0,
            due: Micros(0),
        };
        let episode = |(steps, weight, seen_ns)| Episode {
            start: Start::Launch,
            user: 0,
            triggers: vec![FileId(0)],
            variants: vec![Variant {
                weight,
                seen_ns,
                steps: vec![step.clone(); steps],
                followers: Vec::new(),
            }],
        };
        let half = MAX_ONE_OFF_STEPS / 2 - 10;
        let episodes = [
            (10, 1.0, 1),
            (half, 1.97, 2),
            (half, 1.0, 6),
            (half, 1.0, 3),
            (half, 1.0, 4),
            (half, 1.0, 5),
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
                user: 0,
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
