//! `neural` predicts each process's next reference by weighing candidates from many sources.
//!
//! They are what followed the same [`contexts`], what an earlier run did next ([`replay`]), and
//! files named like recent ones ([`similar_names`]). A candidate's [`features`] say how often such
//! a proposal has been right, and a small [`network`], trained as it goes, turns them into one
//! probability for each candidate and one for none of them.
//!
//! It is for research: the next file is needed too soon for any disk, and no table can hold it.

mod contexts;
mod correction;
mod features;
mod followers;
mod network;
mod process;
mod process_tree;
mod replay;
mod similar_names;
mod sorted_names;
mod source;
#[cfg(test)]
mod tests;
mod timing;
mod tracker;

use self::contexts::Contexts;
use self::correction::Correction;
use self::features::Features;
use self::process::{Opened, Process, Seen};
use self::process_tree::ProcessTree;
use self::replay::Log;
use self::similar_names::SimilarNames;
use self::timing::Timing;
use super::{Kind, Learned, Prediction, Predictor, Reference, Streams};

pub(super) const KIND: Kind = Kind {
    name: "neural",
    parameters: &[],
    build: |_, stream| Streams::boxed(Neural::default(), stream),
};

/// What a wrong prediction costs, where a right one gains 1, unless the caller says.
const USUAL_ALPHA: f64 = 0.5;
/// Even where mistakes are free, a file beside the likeliest needs this chance to be named.
const MIN_OTHER_PROBABILITY: f32 = 0.1;

#[derive(Default)]
struct Neural {
    contexts: Contexts,
    log: Log,
    similar_names: SimilarNames,
    subtrees: ProcessTree,
    opened: Opened,
    timing: Timing,
    features: Features,
    correction: Correction,
    /// The process that `features` is about, until anything changes.
    scored: Option<u64>,
    alpha: Option<f64>,
}

impl Neural {
    fn score_candidates(&mut self, process: &Process) {
        if self.scored.replace(process.id) == Some(process.id) {
            return;
        }
        let (features, opened) = (&mut self.features, &self.opened);
        features.clear();
        self.contexts
            .propose(process, &self.subtrees, opened, features);
        self.log.propose(process, opened, features);
        self.similar_names
            .propose(process, &self.subtrees, features);
        features.score(process, opened);
    }
}

impl Predictor for Neural {
    type Context = Process;

    fn begin(&mut self, parent: Option<&Process>) -> Process {
        self.scored = None;
        Process::new(self.subtrees.new_id(), parent)
    }

    fn predict(&mut self, process: &Process, predictions: &mut Vec<Prediction>) {
        self.score_candidates(process);
        let alpha = self.alpha.unwrap_or(USUAL_ALPHA);
        // A prediction pays when p > alpha (1 - p).
        let pays = (alpha / (1.0 + alpha)) as f32;
        let Some(likeliest) = self.features.likeliest() else {
            return;
        };
        let corrected = self.correction.apply(process, likeliest);
        // The others share what is left, in the same proportions as before.
        let rest = (1.0 - corrected) / (1.0 - likeliest.1).max(1e-3);
        let chances = self
            .features
            .chances()
            .map(|(file, chance)| match file == likeliest.0 {
                true => (file, corrected),
                false => (file, (chance * rest).min(1.0 - corrected)),
            });
        for (file, probability) in chances.filter(|&(_, chance)| chance > pays) {
            predictions.push(Prediction {
                file,
                probability,
                due: self.timing.expect(process, file),
                within: 1,
            });
        }
        super::rank(predictions);
        let likely =
            predictions.partition_point(|named| named.probability >= MIN_OTHER_PROBABILITY);
        predictions.truncate(likely.max(1));
    }

    fn learn(&mut self, process: &mut Process, next: &Reference<'_>) {
        self.score_candidates(process);
        let seen = Seen::of(next);
        if let Some(likeliest) = self.features.likeliest() {
            self.correction.learn(process, likeliest, next.file);
        }
        self.features.learn(next.file);
        self.contexts.learn(process, next.file);
        self.similar_names
            .learn(process, &self.subtrees, &seen, &next.event.path);
        self.timing.learn(process, next);
        self.log.append(&mut process.logged, next.file);
    }

    fn advance(&mut self, process: &mut Process, next: &Reference<'_>) {
        self.score_candidates(process);
        let seen = Seen::of(next);
        let outcome = self.contexts.outcome(next.file);
        self.subtrees.note(process, &seen, outcome.is_notable);
        process.advance(
            seen,
            next.event,
            outcome,
            self.features.chance_of(next.file),
        );
        self.opened.note(process, next.file);
        let anchor = || self.contexts.latest_match(&process.past);
        self.log.follow(&mut process.trackers, next.file, anchor);
        self.scored = None;
    }

    fn set_mistake_cost(&mut self, alpha: f64) {
        self.alpha = Some(alpha);
    }

    /// See [`Spec::require_table`](super::Spec::require_table).
    fn rules(&self, _: &mut dyn FnMut(Learned)) {}

    fn bytes(&self) -> usize {
        self.contexts.bytes()
            + self.log.bytes()
            + self.similar_names.bytes()
            + self.subtrees.bytes()
            + self.opened.bytes()
            + self.timing.bytes()
            + self.features.bytes()
            + self.correction.bytes()
    }
}
