//! `ppm` predicts each file whose share of what followed the last 1 to `order` references is at
//! least `threshold`. Among equal shares the longer context wins, then the more recent file.
//!
//! Kroeger and Long, "Predicting File System Actions from Prior Events". The nodes of their trie
//! are found by hashing the path to them.

use super::counts::FollowerCounts;
use super::{Key, Kind, Learned, Parameter, Prediction, Predictor, Reference, Streams, rank};

pub(super) const KIND: Kind = Kind {
    name: "ppm",
    parameters: &[
        Parameter::count("order", 2, 16),
        Parameter::share("threshold", 0.1),
    ],
    build: |setting, stream| {
        let trie = FollowerCounts::new(setting.value("threshold"), 1);
        let order = setting.value("order") as usize;
        Streams::boxed(Ppm { trie, order }, stream)
    },
};

struct Ppm {
    trie: FollowerCounts,
    order: usize,
}

impl Predictor for Ppm {
    /// The last `order` references, oldest first.
    type Context = Vec<Key>;

    fn predict(&mut self, latest: &Vec<Key>, predictions: &mut Vec<Prediction>) {
        for from in 0..latest.len() {
            predictions.extend(self.trie.followers(&latest[from..]));
        }
        rank(predictions);
    }

    fn learn(&mut self, latest: &mut Vec<Key>, next: &Reference<'_>) {
        for from in 0..latest.len() {
            self.trie.count(&latest[from..], true, next.file, next.gap);
        }
    }

    fn advance(&mut self, latest: &mut Vec<Key>, next: &Reference<'_>) {
        if latest.len() == self.order {
            latest.remove(0);
        }
        latest.push(next.file);
    }

    fn rules(&self, emit: &mut dyn FnMut(Learned)) {
        self.trie.rules(emit);
    }

    fn bytes(&self) -> usize {
        self.trie.bytes()
    }
}
