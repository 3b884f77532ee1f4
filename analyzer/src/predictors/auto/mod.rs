//! `auto` predicts each process's next reference by weighing many witnesses.
//!
//! Each witness puts up candidates: what followed the same [`contexts`], what an earlier run did
//! next ([`replay`]), and files named like recent ones ([`relatives`]). The [`ballot`] notes how
//! often such a vote has been right, and a small [`network`], trained as it goes, turns that into
//! one probability for each candidate and one for none of them.
//!
//! A table cannot hold all that. For tables, `auto` is [`crate::episodes`] and [`habits`].

mod ballot;
mod contexts;
mod correction;
mod family;
mod followers;
pub(crate) mod habits;
mod network;
mod process;
mod relatives;
mod replay;
mod shelf;
#[cfg(test)]
mod tests;
mod timing;

use self::ballot::Ballot;
use self::contexts::Contexts;
use self::correction::Correction;
use self::family::Families;
use self::process::{Opened, Process, Seen};
use self::relatives::Relatives;
use self::replay::Log;
use self::timing::Timing;
use super::{Kind, Learned, Prediction, Predictor, Reference, Streams};

pub(super) const KIND: Kind = Kind {
    name: "auto",
    parameters: &[],
    build: |_, stream| Streams::boxed(Auto::default(), stream),
};

/// What a wrong prediction costs, where a right one gains 1, unless the caller says.
const USUAL_ALPHA: f64 = 0.5;
/// Even where mistakes are free, a file beside the likeliest needs this chance to be named.
const LEAST_RUNNER_UP: f32 = 0.1;

#[derive(Default)]
struct Auto {
    contexts: Contexts,
    log: Log,
    relatives: Relatives,
    families: Families,
    opened: Opened,
    timing: Timing,
    ballot: Ballot,
    correction: Correction,
    /// The process that `ballot` is about, until anything changes.
    polled: Option<u64>,
    alpha: Option<f64>,
}

impl Auto {
    fn poll(&mut self, process: &Process) {
        if self.polled.replace(process.id) == Some(process.id) {
            return;
        }
        let (ballot, opened) = (&mut self.ballot, &self.opened);
        ballot.open();
        self.contexts.vote(process, &self.families, opened, ballot);
        self.log.vote(process, opened, ballot);
        self.relatives.vote(process, &self.families, ballot);
        ballot.count(process, opened);
    }
}

impl Predictor for Auto {
    type Context = Process;

    fn begin(&mut self, parent: Option<&Process>) -> Process {
        self.polled = None;
        Process::new(self.families.new_id(), parent)
    }

    fn predict(&mut self, process: &Process, predictions: &mut Vec<Prediction>) {
        self.poll(process);
        let alpha = self.alpha.unwrap_or(USUAL_ALPHA);
        // A guess pays when p > alpha (1 - p).
        let pays = (alpha / (1.0 + alpha)) as f32;
        let Some(favourite) = self.ballot.favourite() else {
            return;
        };
        let corrected = self.correction.apply(process, favourite);
        // The others share what is left, in the same proportions as before.
        let rest = (1.0 - corrected) / (1.0 - favourite.1).max(1e-3);
        let chances = self
            .ballot
            .chances()
            .map(|(file, chance)| match file == favourite.0 {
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
        let likely = predictions.partition_point(|named| named.probability >= LEAST_RUNNER_UP);
        predictions.truncate(likely.max(1));
    }

    fn learn(&mut self, process: &mut Process, next: &Reference<'_>) {
        self.poll(process);
        let seen = Seen::of(next);
        if let Some(favourite) = self.ballot.favourite() {
            self.correction.learn(process, favourite, next.file);
        }
        self.ballot.learn(next.file);
        self.contexts.learn(process, next.file);
        self.relatives
            .learn(process, &self.families, &seen, &next.event.path);
        self.timing.learn(process, next);
        self.log.append(&mut process.logged, next.file);
    }

    fn advance(&mut self, process: &mut Process, next: &Reference<'_>) {
        self.poll(process);
        let seen = Seen::of(next);
        let outcome = self.contexts.outcome(next.file);
        self.families.note(process, &seen, outcome.is_notable);
        process.advance(seen, next.event, outcome, self.ballot.chance_of(next.file));
        self.opened.note(process, next.file);
        let anchor = || self.contexts.latest_match(&process.past);
        self.log.follow(&mut process.trackers, next.file, anchor);
        self.polled = None;
    }

    fn price_mistakes(&mut self, alpha: f64) {
        self.alpha = Some(alpha);
    }

    /// Training runs [`habits`] in place of this model.
    fn rules(&self, _: &mut dyn FnMut(Learned)) {}

    fn bytes(&self) -> usize {
        self.contexts.bytes()
            + self.log.bytes()
            + self.relatives.bytes()
            + self.families.bytes()
            + self.opened.bytes()
            + self.timing.bytes()
            + self.ballot.bytes()
            + self.correction.bytes()
    }
}
