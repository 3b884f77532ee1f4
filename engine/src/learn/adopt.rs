//! Takes a pack's episodes as a starting point, behind all that was learned here.

use super::episode::{EpisodeModel, Key};
use super::variant::VariantModel;
use super::{Learner, export};
use crate::table::Table;
use crate::tuning::learn::{
    ADOPTED_SHARE, MAX_ALIASES, MAX_LEARNED_STEPS, MAX_VARIANTS, SAME_AS_ADOPTED,
};
use crate::user::ROOT;

impl Learner {
    pub fn adopt(&mut self, pack: &Table) {
        let (episodes, _) = export::import(pack);
        let mut users: Vec<u32> = self.episodes.keys().map(|it| it.2).chain([ROOT]).collect();
        users.sort_unstable();
        users.dedup();
        for ((start, trigger, _), theirs) in episodes.iter().filter(|it| it.0.1.as_bytes() != b"/")
        {
            for &user in &users {
                let key = (*start, trigger.clone(), user);
                if user == ROOT || self.episodes.contains_key(&key) {
                    self.adopt_as(key, theirs.clone());
                }
            }
        }
        if self.step_count > MAX_LEARNED_STEPS {
            self.forget_oldest();
        }
    }

    /// Starts a user's new episode with the packs' variants, which root's holds.
    pub(super) fn inherit(&mut self, key: &Key) {
        let roots = self.episodes.get(&(key.0, key.1.clone(), ROOT));
        if let Some(roots) = roots.filter(|_| !self.episodes.contains_key(key)) {
            let adopted = roots.variants.iter().filter(|it| it.seen_ns == 0).cloned();
            self.adopt_as(
                key.clone(),
                EpisodeModel::new(Vec::new(), adopted.collect()),
            );
        }
    }

    fn adopt_as(&mut self, key: Key, theirs: EpisodeModel) {
        let own = self.episodes.entry(key).or_default();
        self.step_count -= own.step_count();
        adopt(own, theirs, &mut self.serial);
        self.step_count += own.step_count();
    }
}

fn adopt(own: &mut EpisodeModel, theirs: EpisodeModel, serial: &mut u64) {
    for alias in theirs.aliases {
        if own.aliases.len() < MAX_ALIASES && !own.aliases.contains(&alias) {
            own.aliases.push(alias);
        }
    }
    // A pack has no times, so a variant with one has run on this machine.
    let has_run = |variant: &VariantModel| variant.seen_ns != 0;
    let is_alike = |a: &VariantModel, b: &VariantModel| a.difference(b) <= SAME_AS_ADOPTED;
    let mut new = theirs.variants;
    new.truncate(MAX_VARIANTS);
    (own.variants).retain(|old| has_run(old) || !new.iter().any(|it| is_alike(it, old)));
    new.retain(|it| !own.variants.iter().any(|old| is_alike(it, old)));
    // A fleet's table changes daily, and its earlier ones must not use up the room.
    let mut excess = (own.variants.len() + new.len()).saturating_sub(MAX_VARIANTS);
    own.variants.retain(|old| {
        let gives_way = excess > 0 && !has_run(old);
        excess -= usize::from(gives_way);
        !gives_way
    });
    new.truncate(MAX_VARIANTS.saturating_sub(own.variants.len()));

    let weights = own
        .variants
        .iter()
        .filter(|it| has_run(it))
        .map(|it| it.weight);
    let allowed = weights
        .reduce(f32::max)
        .map_or(1.0, |it| it.min(1.0) * ADOPTED_SHARE);
    let total: f32 = new.iter().map(|it| it.weight).sum();
    for mut variant in new {
        *serial += 1;
        variant.serial = *serial;
        variant.weight = (variant.weight / total * allowed).max(1e-6);
        own.variants.push(variant);
    }
}
