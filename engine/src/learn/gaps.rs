//! The parts of an episode that passed while the probe rested.
//!
//! What was not watched must not count as unused. So an observation is completed with what a
//! variant usually does at those times.

use std::ops::Range;
use std::sync::Arc;

use foldhash::HashMap;

use super::step::LearnedStep;
use crate::table::{Action, Micros};
use crate::tuning::learn::{GAP_MARGIN, GAP_SLACK, USUAL_STEP};
use crate::{Name, PageSet, Pages};

/// In the episode's running time. The last may be open.
#[derive(Clone, Debug, Default)]
pub struct Gaps(Vec<Range<u32>>);

impl Gaps {
    pub fn is_open(&self) -> bool {
        self.0.last().is_some_and(|gap| gap.end == u32::MAX)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn open(&mut self, at: Micros) {
        if !self.is_open() {
            self.0.push(at.0..u32::MAX);
        }
    }

    pub fn close(&mut self, at: Micros) {
        if let Some(gap) = self.0.pop_if(|gap| gap.end == u32::MAX) {
            self.0.extend((gap.start < at.0).then_some(gap.start..at.0));
        }
    }

    /// `observed`, with the steps of `usual` that are due in a gap and were not observed.
    pub fn fill(&self, observed: &[LearnedStep], usual: &[LearnedStep]) -> Vec<LearnedStep> {
        let mut seen: HashMap<&Name, (PageSet, Option<u64>)> = HashMap::default();
        for step in observed {
            let (pages, size) = seen.entry(&step.path).or_default();
            pages.extend(step.action.runs().iter().copied());
            *size = size.or(step.size());
        }
        let unseen = |step: &LearnedStep| {
            let action = match (seen.get(&step.path), &step.action) {
                (None, action) => action.clone(),
                (Some((seen, size)), Action::Read(runs))
                    if size.is_none() || *size == step.size() =>
                {
                    let left: Arc<[Pages]> = runs.iter().flat_map(|&it| seen.missing(it)).collect();
                    (!left.is_empty()).then_some(Action::Read(left))?
                }
                (Some(_), _) => return None,
            };
            let (path, probability) = (step.path.clone(), 1.0);
            Some(LearnedStep {
                action,
                path,
                probability,
                ..*step
            })
        };
        let missed = usual
            .iter()
            .filter(|it| it.probability >= USUAL_STEP && self.holds(it.due));
        let mut steps: Vec<LearnedStep> = missed.filter_map(unseen).collect();
        steps.extend_from_slice(observed);
        steps.sort_by_key(|step| step.due);
        steps
    }

    fn holds(&self, due: Micros) -> bool {
        let (due, slack) = (due.0 as f32, GAP_SLACK.0 as f32);
        (self.0.iter()).any(|gap| {
            gap.start as f32 <= due * GAP_MARGIN + slack
                && due <= gap.end as f32 * GAP_MARGIN + slack
        })
    }
}
