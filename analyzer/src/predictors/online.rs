//! Runs any predictor over events as they come.

use engine::event::Event;
use engine::filter;
use engine::table::Stream;

use super::{Catalog, Key, Model, Prediction, Spec};

/// A predictor that learns as it goes, and knows the paths and ranges of what it predicts.
pub struct Online {
    pub(crate) model: Box<dyn Model>,
    catalog: Catalog,
    filtered: bool,
}

impl Online {
    /// With `filtered`, it ignores the events that [`engine::filter`] leaves out.
    pub fn new(spec: &Spec, stream: Stream, filtered: bool) -> Self {
        Self {
            model: spec.build(stream),
            catalog: Catalog::default(),
            filtered,
        }
    }

    /// Learns from the next event of any kind, and says whether it was a reference.
    pub fn observe(&mut self, event: &Event) -> bool {
        let event = &*event.as_learned();
        let is_ignored = !event.path.is_empty() && self.model.ignores(event);
        if is_ignored && !event.is_reference() {
            self.catalog.note_source(event);
            return false;
        }
        if self.filtered && !filter::keeps(event) {
            return false;
        }
        if is_ignored {
            self.model.pass(event, Key::of(&event.path));
            return true;
        }
        let file = self.catalog.observe(event);
        match file {
            Some(file) => self.model.learn(event, file),
            None => self.model.follow(event),
        }
        file.is_some()
    }

    /// Replaces `predictions` with what the stream of `event` will refer to, the likeliest first.
    pub fn predict(&mut self, event: &Event, predictions: &mut Vec<Prediction>) {
        self.model.predict(event.into(), predictions);
    }

    /// The next event is another host's.
    pub fn end_stream(&mut self) {
        self.model.end_stream();
        self.catalog.end_stream();
    }

    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    /// The memory that the model takes, without file names. It is cheap to ask.
    pub fn model_bytes(&self) -> u64 {
        self.model.bytes() as u64
    }
}
