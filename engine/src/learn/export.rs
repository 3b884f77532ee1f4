//! From habits to a table's episodes, and back.

use foldhash::HashMap;

use super::followers::Next;
use super::habit::{Habit, Way};
use super::{Key, Need};
use crate::Name;
use crate::table::{Action, Builder, Episode, Follower, Step, Table, Variant, Version};

pub fn export(habits: HashMap<Key, Habit>, builder: &mut Builder) {
    let mut habits: Vec<(Key, Habit)> = habits.into_iter().collect();
    habits.sort_by(|a, b| a.0.cmp(&b.0));
    let mut places: HashMap<u64, (u32, u32)> = HashMap::default();
    let mut newest: HashMap<&Name, (i64, Version)> = HashMap::default();
    for ((_, habit), episode) in habits.iter().zip(0..) {
        for (way, variant) in habit.ways.iter().zip(0..) {
            places.insert(way.serial, (episode, variant));
            for need in &way.needs {
                let Some(version) = need.version else {
                    continue;
                };
                let known = newest.entry(&need.path).or_insert((way.seen_ns, version));
                if (way.seen_ns, version.mtime_ns) > (known.0, known.1.mtime_ns) {
                    *known = (way.seen_ns, version);
                }
            }
        }
    }
    for ((start, trigger), habit) in &habits {
        let names = [trigger].into_iter().chain(&habit.aliases);
        let triggers = names.map(|name| builder.file(name, None)).collect();
        let variant = |way: &Way| Variant {
            weight: way.weight,
            seen_ns: way.seen_ns,
            steps: (way.needs.iter())
                .map(|need| step(need, newest.get(&need.path).map(|known| known.1), builder))
                .collect(),
            followers: followers(way, &places),
        };
        let variants = habit.ways.iter().map(variant).collect();
        builder.table.episodes.push(Episode {
            start: *start,
            triggers,
            variants,
        });
    }
}

/// A table knows one version of each file. Ranges learned on another are not carried over.
fn step(need: &Need, newest: Option<Version>, builder: &mut Builder) -> Step {
    let action = match (need.version, newest) {
        (Some(learned), Some(newest)) if learned != newest => Action::after_change(newest.size),
        _ => need.action.clone(),
    };
    let file = builder.file(&need.path, newest);
    builder.set_inode(file, need.inode.filter(|_| need.version == newest));
    Step {
        file,
        action,
        probability: need.probability,
        due: need.due,
    }
}

fn followers(way: &Way, places: &HashMap<u64, (u32, u32)>) -> Vec<Follower> {
    let follower = |next: &Next| {
        let &(episode, variant) = places.get(&next.serial)?;
        Some(Follower {
            episode,
            variant,
            probability: next.probability,
            after: next.after,
        })
    };
    let mut followers: Vec<Follower> = way.next.iter().filter_map(follower).collect();
    followers.sort_by_key(|follower| follower.after);
    followers
}

/// The habits in `table`, and a number above those of all their variants.
pub fn import(table: &Table) -> (HashMap<Key, Habit>, u64) {
    let serial = |episode: u32, variant: u32| u64::from(episode) << 32 | u64::from(variant);
    let need = |step: &Step| {
        let file = table.file(step.file);
        Need {
            path: file.path.clone(),
            version: file
                .version
                .filter(|_| !matches!(step.action, Action::LookUp | Action::List)),
            inode: file.inode,
            action: step.action.clone(),
            probability: step.probability,
            due: step.due,
        }
    };
    let next = |follower: &Follower| Next {
        serial: serial(follower.episode, follower.variant),
        probability: follower.probability,
        after: follower.after,
    };
    let mut habits = HashMap::default();
    for (episode, number) in table.episodes.iter().zip(0..) {
        let way = |(variant, at): (&Variant, u32)| {
            let needs = variant.steps.iter().map(need).collect();
            let mut way = Way::new(serial(number, at), variant.weight, variant.seen_ns, needs);
            way.next = variant.followers.iter().map(next).collect();
            way
        };
        let mut names = episode
            .triggers
            .iter()
            .map(|&file| table.file(file).path.clone());
        let key = (episode.start, names.next().unwrap_or_default());
        habits.insert(
            key,
            Habit::new(
                names.collect(),
                episode.variants.iter().zip(0..).map(way).collect(),
            ),
        );
    }
    (habits, serial(table.episodes.len() as u32, 0))
}
