//! Scores predictors on a trace: predict, look, then learn.

mod auto;
mod calibration;
mod case;
mod cold;
mod scorer;
mod split;
#[cfg(test)]
pub(crate) mod tests;

use std::time::Duration;

use engine::event::Event;
use engine::filter;
use rayon::prelude::*;

pub use self::calibration::Band;
pub use self::case::{Case, Role};
use self::cold::{ColdFiles, Use};
pub use self::scorer::Score;
use self::scorer::Scorer;
pub use self::split::{Periods, Split, SplitError};
use crate::predictors::Key;

/// Enough work for each predictor that handing it to a thread costs nothing.
const BATCH: usize = 16_384;

/// Whether `event` is a reference that the analyzer counts.
pub fn counts(event: &Event, filtered: bool) -> bool {
    event.is_reference()
        && !event.path.is_empty()
        && (!filtered || filter::keeps(&event.as_learned()))
}

/// Runs any number of cases in parallel, in one pass over the events.
pub struct Evaluation {
    scorers: Vec<Scorer>,
    filtered: bool,
    cold: ColdFiles,
    batch: Vec<(Event, Key, Use, Role)>,
}

impl Evaluation {
    /// A prediction is in time if it comes `latency` before the need.
    pub fn new(cases: impl IntoIterator<Item = Case>, filtered: bool, latency: Duration) -> Self {
        let mut distinct: Vec<Case> = Vec::new();
        for mut case in cases {
            case.stream = case.spec.stream(case.stream);
            // Two spellings of one setting are both kept, so that each is found under its own.
            let repeats =
                |other: &Case| *other == case && other.spec.to_string() == case.spec.to_string();
            if !distinct.iter().any(repeats) {
                distinct.push(case);
            }
        }
        Self {
            scorers: distinct
                .into_iter()
                .map(|it| Scorer::new(it, filtered, latency))
                .collect(),
            cold: ColdFiles::new(),
            filtered,
            batch: Vec::new(),
        }
    }

    /// Takes the next event, unfiltered.
    pub fn observe(&mut self, event: &Event, role: Role) {
        let event = event.as_learned();
        let is_nameless = event.is_reference() && event.path.is_empty();
        if !is_nameless && (!self.filtered || filter::keeps(&event)) {
            let file = Key::of(&event.path);
            let this = self.cold.observe(&event, file);
            self.batch.push((event.into_owned(), file, this, role));
            if self.batch.len() == BATCH {
                self.flush();
            }
        }
    }

    /// The next event is another host's, or begins another pass.
    pub fn end_stream(&mut self) {
        self.flush();
        self.cold = ColdFiles::new();
        self.scorers.iter_mut().for_each(Scorer::end_stream);
    }

    /// The scores for each alpha in turn, the best effective success rate first.
    pub fn finish(mut self) -> Vec<Score> {
        self.flush();
        let mut scores: Vec<Score> = self.scorers.into_iter().map(Scorer::finish).collect();
        scores.sort_by(|a, b| {
            (a.alpha.total_cmp(&b.alpha)).then(
                b.effective_success_rate
                    .total_cmp(&a.effective_success_rate),
            )
        });
        scores
    }

    fn flush(&mut self) {
        self.scorers
            .par_iter_mut()
            .with_max_len(1)
            .for_each(|scorer| {
                for (event, file, this, role) in &self.batch {
                    scorer.observe(event, *file, *this, *role);
                }
            });
        self.batch.clear();
    }
}
