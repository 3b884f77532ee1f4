//! From the learner's episodes to a table's, and back.

use std::cmp::Reverse;

use foldhash::HashMap;

use super::episode::{EpisodeModel, Key};
use super::step::LearnedStep;
use super::variant::{FollowerModel, VariantModel};
use crate::table::{Builder, Episode, Follower, Table, Variant};

pub fn export(episodes: HashMap<Key, EpisodeModel>, builder: &mut Builder) {
    let mut episodes: Vec<(Key, EpisodeModel)> = episodes.into_iter().collect();
    episodes.sort_by(|a, b| a.0.cmp(&b.0));
    let mut places: HashMap<u64, (u32, u32)> = HashMap::default();
    let mut by_age: Vec<&VariantModel> = Vec::new();
    for ((_, episode), number) in episodes.iter().zip(0..) {
        for (variant, at) in episode.variants.iter().zip(0..) {
            places.insert(variant.serial, (number, at));
            by_age.push(variant);
        }
    }
    by_age.sort_by_key(|variant| Reverse(variant.seen_ns));
    for step in by_age.iter().flat_map(|variant| &variant.steps) {
        step.add_file(builder);
    }
    for ((start, trigger, user), episode) in &episodes {
        let names = [trigger].into_iter().chain(&episode.aliases);
        let triggers = names.map(|name| builder.file(name, None)).collect();
        let export_variant = |variant: &VariantModel| Variant {
            weight: variant.weight,
            seen_ns: variant.seen_ns,
            steps: (variant.steps.iter())
                .map(|step| step.export(builder))
                .collect(),
            followers: followers(variant, &places),
        };
        let variants = episode.variants.iter().map(export_variant).collect();
        builder.table.episodes.push(Episode {
            start: *start,
            user: *user,
            triggers,
            variants,
        });
    }
}

fn followers(variant: &VariantModel, places: &HashMap<u64, (u32, u32)>) -> Vec<Follower> {
    let follower = |next: &FollowerModel| {
        let &(episode, variant) = places.get(&next.serial)?;
        Some(Follower {
            episode,
            variant,
            probability: next.probability,
            after: next.after,
        })
    };
    let mut followers: Vec<Follower> = variant.followers.iter().filter_map(follower).collect();
    followers.sort_by_key(|follower| follower.after);
    followers
}

/// The episodes in `table`, and a number above those of all their variants.
pub fn import(table: &Table) -> (HashMap<Key, EpisodeModel>, u64) {
    let serial = |episode: u32, variant: u32| u64::from(episode) << 32 | u64::from(variant);
    let next = |follower: &Follower| FollowerModel {
        serial: serial(follower.episode, follower.variant),
        probability: follower.probability,
        after: follower.after,
    };
    let mut episodes = HashMap::default();
    for (episode, number) in table.episodes.iter().zip(0..) {
        let import_variant = |(variant, at): (&Variant, u32)| {
            let steps = LearnedStep::import(table, &variant.steps);
            let mut model =
                VariantModel::new(serial(number, at), variant.weight, variant.seen_ns, steps);
            model.followers = variant.followers.iter().map(next).collect();
            model
        };
        let mut names = episode
            .triggers
            .iter()
            .map(|&file| table.file(file).path.clone());
        let key = (
            episode.start,
            names.next().unwrap_or_default(),
            episode.user,
        );
        episodes.insert(
            key,
            EpisodeModel::new(
                names.collect(),
                episode
                    .variants
                    .iter()
                    .zip(0..)
                    .map(import_variant)
                    .collect(),
            ),
        );
    }
    (episodes, serial(table.episodes.len() as u32, 0))
}
