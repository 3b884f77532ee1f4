//! Predictions for programs that have not started.

use std::sync::Arc;

use super::state::{Planner, Predecessor};
use crate::Source;
use crate::plan::advice::Advice;
use crate::plan::followers;
use crate::plan::prediction::Prediction;

impl Planner {
    /// Forgets which programs were expected next, as when their disk may have gone.
    pub fn drop_expectations(&mut self) {
        self.predecessors.clear();
        self.cancel_expected();
    }

    pub(super) fn anticipate(&mut self, predecessor: &Predecessor, now_ns: i64) {
        self.cancel_expected();
        let table = &predecessor.table;
        let variants = &table.episodes[predecessor.episode as usize].variants;
        for follower in followers::likely(&variants[predecessor.variant]) {
            let trigger = table.trigger(follower.episode).clone();
            let id = self.begin_list(Prediction {
                is_own: true,
                unplanned: Some((Arc::clone(table), *follower)),
                ..Prediction::new(Source::Followers, trigger, predecessor.user, now_ns)
            });
            let samples = table.samples(follower.episode, follower.variant as usize);
            self.registry
                .advice
                .push(Advice::Sample(id, Arc::clone(table), samples));
            self.expected.push(id);
        }
    }

    fn cancel_expected(&mut self) {
        for id in self.expected.drain(..) {
            (self.registry.predictions.entry(id)).and_modify(|it| it.unplanned = None);
            self.registry.advice.push(Advice::Cancel(id));
        }
    }
}
