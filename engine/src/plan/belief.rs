//! Which variant of an episode is under way, by Bayes' rule over the files that it uses.

use super::index::Member;
use crate::table::Variant;
use crate::tuning::plan::VARIANT_FLOOR;

/// A probability for each variant.
#[derive(Clone, Debug)]
pub struct Belief(Vec<f32>);

impl Belief {
    pub fn prior(variants: &[Variant]) -> Self {
        let mut belief = Self(variants.iter().map(|variant| variant.weight).collect());
        belief.normalize();
        belief
    }

    /// Takes in that a file was used, of which `members` are the variants that have it.
    /// `foreign` is the likelihood of that under any other.
    pub fn update(&mut self, members: &[Member], foreign: f32) {
        for member in members {
            self.0[member.variant as usize] *= 1.0 + member.probability / foreign;
        }
        self.normalize();
    }

    /// Takes in evidence that is `odds` times as likely under `members` as under any other variant.
    pub fn favour<'a>(&mut self, members: impl Iterator<Item = &'a Member>, odds: f32) {
        members.for_each(|member| self.0[member.variant as usize] *= odds);
        self.normalize();
    }

    pub fn of(&self, variant: usize) -> f32 {
        self.0[variant]
    }

    /// The chance that the variant is one of `members`.
    pub fn mass(&self, members: &[Member]) -> f32 {
        members
            .iter()
            .map(|member| self.0[member.variant as usize])
            .sum::<f32>()
            .min(1.0)
    }

    /// The likeliest variant, leaving out `except`.
    pub fn likeliest(&self, except: Option<usize>) -> Option<usize> {
        (0..self.0.len())
            .filter(|&variant| Some(variant) != except)
            .max_by(|&a, &b| self.0[a].total_cmp(&self.0[b]))
    }

    /// How much probability has moved, from 0 to 1.
    pub fn distance(&self, other: &Self) -> f32 {
        self.0
            .iter()
            .zip(&other.0)
            .map(|(a, b)| (a - b).abs())
            .sum::<f32>()
            / 2.0
    }

    fn normalize(&mut self) {
        let most = self.0.iter().copied().fold(f32::MIN_POSITIVE, f32::max);
        self.0
            .iter_mut()
            .for_each(|share| *share = (*share / most).max(VARIANT_FLOOR));
        let total: f32 = self.0.iter().sum();
        self.0.iter_mut().for_each(|share| *share /= total);
    }
}
