//! One variant of an episode, and how it follows its observations.

use super::merge;
use super::step::LearnedStep;
use crate::container;
use crate::table::{Action, Micros};
use crate::tuning::learn::{
    BYTES_PER_REQUEST, MIN_FOLLOWER_PROBABILITY, USUAL_STEP, VARIANT_MEMORY,
};

/// The files whose content a variant usually reads, by fingerprint, with the cost of each.
#[derive(Clone, Debug)]
struct Signature(Vec<(u64, f32)>);

impl Signature {
    fn of(steps: &[LearnedStep]) -> Self {
        let mut costs: Vec<(u64, f32)> = (steps.iter())
            .filter(|step| step.probability >= USUAL_STEP && step.action != Action::LookUp)
            .map(|step| {
                // On the host a new size replaces the old, but two images may both stay in use.
                let size = container::path(&step.path).and(step.size());
                (
                    step.path.fingerprint() ^ size.unwrap_or(0),
                    1.0 + step.action.bytes() as f32 / BYTES_PER_REQUEST,
                )
            })
            .collect();
        costs.sort_unstable_by_key(|&(file, _)| file);
        costs.dedup_by(|later, first| {
            if later.0 == first.0 {
                first.1 += later.1 - 1.0;
            }
            later.0 == first.0
        });
        Self(costs)
    }

    /// The share of the cost that lies in files which only one of the two has.
    fn difference(&self, other: &Self) -> f32 {
        let total: f64 = self
            .0
            .iter()
            .chain(&other.0)
            .map(|&(_, cost)| f64::from(cost))
            .sum();
        let mut theirs = other.0.iter().peekable();
        let mut shared = 0.0;
        for &(file, cost) in &self.0 {
            while theirs.next_if(|their| their.0 < file).is_some() {}
            if let Some(their) = theirs.next_if(|their| their.0 == file) {
                shared += f64::from(cost + their.1);
            }
        }
        ((total - shared) / (total - shared / 2.0).max(1.0)) as f32
    }
}

/// A variant of the episode, as the learner keeps it.
#[derive(Clone, Debug)]
pub struct VariantModel {
    /// Identifies it among all variants, also when its neighbours come and go.
    pub serial: u64,
    pub weight: f32,
    pub seen_ns: i64,
    pub steps: Vec<LearnedStep>,
    pub followers: Vec<FollowerModel>,
    signature: Signature,
}

impl VariantModel {
    pub fn new(serial: u64, weight: f32, seen_ns: i64, steps: Vec<LearnedStep>) -> Self {
        Self {
            serial,
            weight,
            seen_ns,
            signature: Signature::of(&steps),
            steps,
            followers: Vec::new(),
        }
    }

    /// How much its latest observation counts against all the earlier ones.
    pub fn rate(&self) -> f32 {
        1.0 / self.weight.clamp(1.0, VARIANT_MEMORY)
    }

    /// The share of the cost that lies in files which only one of the two reads.
    pub fn difference(&self, other: &Self) -> f32 {
        self.signature.difference(&other.signature)
    }

    /// Blends in a variant that was made of one observation.
    pub fn absorb(&mut self, observation: Self) -> Match {
        self.weight += 1.0;
        let rate = self.rate();
        self.steps = merge::merge(&self.steps, observation.steps, rate);
        self.signature = Signature::of(&self.steps);
        self.followers.retain_mut(|next| next.fade(rate));
        let before_ns = std::mem::replace(&mut self.seen_ns, observation.seen_ns);
        Match {
            serial: self.serial,
            before_ns,
        }
    }
}

/// Which variant an observation was taken for.
#[derive(Clone, Copy, Debug)]
pub struct Match {
    pub serial: u64,
    /// When that variant had last been seen before.
    pub before_ns: i64,
}

/// A variant that has come after another.
#[derive(Clone, Debug)]
pub struct FollowerModel {
    pub serial: u64,
    pub probability: f32,
    pub after: Micros,
}

impl FollowerModel {
    /// The variant before it has been seen again. Returns whether it is still worth keeping.
    fn fade(&mut self, rate: f32) -> bool {
        self.probability *= 1.0 - rate;
        self.probability >= MIN_FOLLOWER_PROBABILITY
    }
}
