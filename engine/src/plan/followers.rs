//! The episodes that are expected to start after the one that just ran.

use crate::table::{Follower, Micros, Step, Table, Variant};
use crate::tuning::plan::{AHEAD_BYTES, FOLLOWER_WEIGHT, LIKELY_FOLLOWER};

/// The soonest first.
pub fn likely(variant: &Variant) -> impl Iterator<Item = &Follower> {
    variant.followers.iter().filter(|next| {
        next.probability >= LIKELY_FOLLOWER && next.probability * variant.weight >= FOLLOWER_WEIGHT
    })
}

/// A follower's steps, as likely and as soon as they are from the end of the episode before it.
pub fn steps(table: &Table, follower: &Follower) -> impl Iterator<Item = Step> {
    let next = &table.episodes[follower.episode as usize].variants[follower.variant as usize];
    let mut bytes = 0;
    let within_reach = next.steps.iter().take_while(move |step| {
        bytes += step.action.bytes();
        bytes <= AHEAD_BYTES
    });
    within_reach.map(|step| Step {
        probability: step.probability * follower.probability,
        due: Micros(step.due.0.saturating_add(follower.after.0)),
        ..step.clone()
    })
}
