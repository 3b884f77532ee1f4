//! What every predictor is given, and what it answers.

use engine::event::Event;
use engine::table::Micros;

use super::Key;

/// A file that a stream is expected to refer to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Prediction {
    pub file: Key,
    pub probability: f32,
    /// The expected time from the stream's latest reference to this one.
    pub due: Micros,
    /// The claim is that it comes within this many references.
    pub within: u16,
}

/// A successful open or exec, as a predictor is shown it.
pub(crate) struct Reference<'a> {
    pub file: Key,
    /// The time since the stream's previous reference; zero in a trace without times.
    pub gap: Micros,
    pub event: &'a Event,
}

/// What a predictor would say after the references of `context`, oldest first.
pub(crate) struct Learned {
    pub context: Vec<Key>,
    pub predictions: Vec<Prediction>,
    /// How often the context was seen. The rarest give way when a table is full.
    pub support: u32,
}

/// One model, shared by any number of streams of references.
pub(crate) trait Predictor: Send {
    /// Where one stream stands.
    type Context: Default + Send;

    /// The context of a new stream, given that of the process which started it.
    fn begin(&mut self, _parent: Option<&Self::Context>) -> Self::Context {
        Self::Context::default()
    }

    /// Fills the empty `predictions`, with the likeliest next reference first.
    fn predict(&mut self, context: &Self::Context, predictions: &mut Vec<Prediction>);

    /// Learns that `next` followed `context`.
    fn learn(&mut self, context: &mut Self::Context, next: &Reference<'_>);

    /// Moves `context` past `next`. It follows `learn`, or stands alone while a model is tested.
    fn advance(&mut self, context: &mut Self::Context, next: &Reference<'_>);

    /// Whether it would learn nothing from `event`, so that nobody need keep the file's ranges.
    fn ignores(&self, _context: &Self::Context, _event: &Event) -> bool {
        false
    }

    /// Says what a wrong prediction costs, where a right one gains 1. The published ones ignore it.
    fn set_mistake_cost(&mut self, _alpha: f64) {}

    /// Hands over what it knows, for a table.
    fn rules(&self, emit: &mut dyn FnMut(Learned));

    /// The memory that its entries take, without file names and spare capacity.
    fn bytes(&self) -> usize;
}

/// Moves a running mean of waits a quarter of the way to `latest`.
pub(crate) fn blend(mean: Micros, latest: Micros) -> Micros {
    Micros(((3 * u64::from(mean.0) + u64::from(latest.0)) / 4) as u32)
}

/// Puts the likeliest first and names each file once. Ties keep their order.
pub(super) fn rank(predictions: &mut Vec<Prediction>) {
    if predictions.len() < 2 {
        return;
    }
    predictions.sort_by(|a, b| b.probability.total_cmp(&a.probability));
    let mut kept = 0;
    for at in 0..predictions.len() {
        let file = predictions[at].file;
        if predictions[..kept].iter().all(|other| other.file != file) {
            predictions.swap(kept, at);
            kept += 1;
        }
    }
    predictions.truncate(kept);
}
