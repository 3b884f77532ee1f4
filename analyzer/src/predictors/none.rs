//! `none` predicts nothing: the baseline.

use super::{Kind, Learned, Prediction, Predictor, Reference, Streams};

pub(super) const KIND: Kind = Kind {
    name: "none",
    parameters: &[],
    build: |_, stream| Streams::boxed(Nothing, stream),
};

struct Nothing;

impl Predictor for Nothing {
    type Context = ();

    fn predict(&mut self, (): &(), _: &mut Vec<Prediction>) {}

    fn learn(&mut self, (): &mut (), _: &Reference<'_>) {}

    fn advance(&mut self, (): &mut (), _: &Reference<'_>) {}

    fn rules(&self, _: &mut dyn FnMut(Learned)) {}

    fn bytes(&self) -> usize {
        0
    }
}
