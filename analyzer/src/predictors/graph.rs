//! `graph` predicts each file that has come within `lookahead` references of this one in at least
//! `min-chance` of its opens.
//!
//! The probability graph of Griffioen and Appleton, "Reducing File System Latency using a
//! Predictive Approach". As there, an open joins the graph after its own predictions are made.

use std::collections::VecDeque;

use engine::table::Micros;

use super::counts::FollowerCounts;
use super::{Key, Kind, Learned, Parameter, Prediction, Predictor, Reference, Streams, rank};

pub(super) const KIND: Kind = Kind {
    name: "graph",
    parameters: &[
        Parameter::count("lookahead", 1, 128),
        Parameter::share("min-chance", 0.65),
    ],
    build: |setting, stream| {
        let lookahead = setting.value("lookahead") as u16;
        let arcs = FollowerCounts::new(setting.value("min-chance"), lookahead);
        Streams::boxed(Graph { arcs, lookahead }, stream)
    },
};

struct Graph {
    arcs: FollowerCounts,
    lookahead: u16,
}

impl Predictor for Graph {
    /// The references whose lookahead is still open, the latest first, each with the gap before it.
    type Context = VecDeque<(Key, Micros)>;

    fn predict(&mut self, window: &Self::Context, predictions: &mut Vec<Prediction>) {
        if let Some(&(latest, _)) = window.front() {
            predictions.extend(self.arcs.followers(&[latest]));
            rank(predictions);
        }
    }

    fn learn(&mut self, window: &mut Self::Context, next: &Reference<'_>) {
        let mut waited = next.gap;
        for (back, &(earlier, gap)) in window.iter().enumerate() {
            self.arcs.count(&[earlier], back == 0, next.file, waited);
            // The opens before this one have counted the same file already.
            if earlier == next.file {
                break;
            }
            waited.0 = waited.0.saturating_add(gap.0);
        }
    }

    fn advance(&mut self, window: &mut Self::Context, next: &Reference<'_>) {
        window.truncate(usize::from(self.lookahead) - 1);
        window.push_front((next.file, next.gap));
    }

    fn rules(&self, emit: &mut dyn FnMut(Learned)) {
        self.arcs.rules(emit);
    }

    fn bytes(&self) -> usize {
        self.arcs.bytes()
    }
}
