//! All that is known of one episode: its variants, and how a new observation changes them.

use super::gaps::Gaps;
use super::step::LearnedStep;
use super::variant::{Match, VariantModel};
use crate::Name;
use crate::table::Start;
use crate::tuning::learn::{
    MAX_ALIASES, MAX_VARIANTS, RECURRED_WEIGHT, SAME_VARIANT, SAMPLE_AFTER, SAMPLE_EVERY,
    SAMPLE_GAP_NS, WEIGHT_DECAY,
};

/// What identifies an episode: how it starts, its trigger, and its user.
pub type Key = (Start, Name, u32);

#[derive(Clone, Debug, Default)]
pub struct EpisodeModel {
    pub aliases: Vec<Name>,
    pub variants: Vec<VariantModel>,
    starts: u32,
    sampled_ns: i64,
}

impl EpisodeModel {
    pub fn new(aliases: Vec<Name>, variants: Vec<VariantModel>) -> Self {
        Self {
            aliases,
            variants,
            ..Self::default()
        }
    }

    pub fn step_count(&self) -> usize {
        self.variants
            .iter()
            .map(|variant| variant.steps.len() + 1)
            .sum()
    }

    pub fn seen_ns(&self) -> i64 {
        self.variants
            .iter()
            .map(|variant| variant.seen_ns)
            .max()
            .unwrap_or(i64::MIN)
    }

    pub fn has_recurred(&self) -> bool {
        self.variants
            .iter()
            .map(|variant| variant.weight)
            .sum::<f32>()
            > RECURRED_WEIGHT
    }

    /// Counts a start of the episode, and says whether to learn from it.
    pub fn wants_observation(&mut self, now_ns: i64) -> bool {
        self.starts = self.starts.wrapping_add(1);
        let wanted = self.starts < SAMPLE_AFTER
            || self.starts.is_multiple_of(SAMPLE_EVERY)
            || now_ns.abs_diff(self.sampled_ns) >= SAMPLE_GAP_NS;
        if wanted {
            self.sampled_ns = now_ns;
        }
        wanted
    }

    /// Fills the gaps of an observation from the variant that it then resembles most.
    pub fn complete(&self, steps: Vec<LearnedStep>, gaps: &Gaps) -> Vec<LearnedStep> {
        let candidates = self
            .variants
            .iter()
            .filter(|_| !gaps.is_empty())
            .map(|variant| {
                let filled = VariantModel::new(0, 1.0, 0, gaps.fill(&steps, &variant.steps));
                (variant.difference(&filled), variant.weight, filled.steps)
            });
        let best = candidates.min_by(|a, b| a.0.total_cmp(&b.0).then(b.1.total_cmp(&a.1)));
        best.map_or(steps, |(.., filled)| filled)
    }

    /// Adds an observation to the variant that it resembles, or as a new one numbered from `serial`.
    pub fn learn(
        &mut self,
        steps: Vec<LearnedStep>,
        alias: Option<Name>,
        seen_ns: i64,
        serial: &mut u64,
    ) -> Match {
        if let Some(alias) = alias.filter(|alias| !self.aliases.contains(alias)) {
            self.aliases.insert(0, alias);
            self.aliases.truncate(MAX_ALIASES);
        }
        // The floor keeps a weight from reaching zero, which a table does not allow.
        self.variants
            .iter_mut()
            .for_each(|variant| variant.weight = (variant.weight * WEIGHT_DECAY).max(1e-6));
        *serial += 1;
        let new = VariantModel::new(*serial, 1.0, seen_ns, steps);
        let nearest = (self.variants.iter().map(|variant| variant.difference(&new)))
            .enumerate()
            .min_by(|a, b| a.1.total_cmp(&b.1));
        match nearest {
            Some((at, difference)) if difference <= SAME_VARIANT || !self.make_room() => {
                self.variants[at].absorb(new)
            }
            _ => {
                self.variants.push(new);
                Match {
                    serial: *serial,
                    before_ns: i64::MIN,
                }
            }
        }
    }

    fn make_room(&mut self) -> bool {
        if self.variants.len() >= MAX_VARIANTS {
            let lightest = self
                .variants
                .iter()
                .enumerate()
                .min_by(|a, b| a.1.weight.total_cmp(&b.1.weight));
            if let Some((at, _)) = lightest.filter(|(_, variant)| variant.weight < RECURRED_WEIGHT)
            {
                self.variants.remove(at);
            }
        }
        self.variants.len() < MAX_VARIANTS
    }
}
