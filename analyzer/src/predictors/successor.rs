//! What the predictors that keep one successor for each file have in common.

use engine::table::{Micros, Stream};

use super::recent::Recent;
use super::{Key, Learned, Model, Prediction, Predictor, Reference, Streams, blend};

/// How the successor of one file is chosen.
pub(crate) trait Choice: Send + 'static {
    /// What is remembered about each file.
    type Memory: Default + Send;

    /// The successor to predict from now on, given the `current` one and that `next` has followed.
    fn choose(&self, memory: &mut Self::Memory, current: Option<Key>, next: Key) -> Option<Key>;

    /// What a `Memory` points to.
    fn extra_bytes(&self) -> usize {
        0
    }
}

/// How many times in a row the latest successor has followed.
#[derive(Default)]
pub(crate) struct Streak {
    file: Key,
    length: u32,
}

impl Streak {
    /// Counts `next`, and returns the length of its streak.
    pub fn extend(&mut self, next: Key) -> u32 {
        let before = if self.file == next { self.length } else { 0 };
        (self.file, self.length) = (next, before.saturating_add(1));
        self.length
    }
}

#[derive(Default)]
struct Entry<M> {
    memory: M,
    successor: Option<Key>,
    /// The papers give no probabilities, so these keep the record of the present choice.
    right: u32,
    tried: u32,
    due: Micros,
}

impl<M> Entry<M> {
    fn prediction(&self) -> Option<Prediction> {
        Some(Prediction {
            file: self.successor?,
            probability: (self.right as f32 + 1.0) / (self.tried as f32 + 2.0),
            due: self.due,
            within: 1,
        })
    }
}

struct Successors<C: Choice> {
    choice: C,
    files: Recent<Key, Entry<C::Memory>>,
}

pub(super) fn model(choice: impl Choice, stream: Stream) -> Box<dyn Model> {
    let files = Recent::with_slots(20);
    Streams::boxed(Successors { choice, files }, stream)
}

impl<C: Choice> Predictor for Successors<C> {
    type Context = Option<Key>;

    fn predict(&mut self, latest: &Option<Key>, predictions: &mut Vec<Prediction>) {
        predictions.extend(latest.and_then(|file| self.files.get(&file)?.prediction()));
    }

    fn learn(&mut self, latest: &mut Option<Key>, next: &Reference<'_>) {
        let Some(latest) = *latest else { return };
        let entry = self.files.entry(latest, Entry::default);
        let chosen = (self.choice).choose(&mut entry.memory, entry.successor, next.file);
        if chosen != entry.successor {
            (entry.successor, entry.right, entry.tried, entry.due) = (chosen, 0, 0, next.gap);
        }
        entry.tried = entry.tried.saturating_add(1);
        if chosen == Some(next.file) {
            entry.right = entry.right.saturating_add(1);
            entry.due = blend(entry.due, next.gap);
        }
    }

    fn advance(&mut self, latest: &mut Option<Key>, next: &Reference<'_>) {
        *latest = Some(next.file);
    }

    fn rules(&self, emit: &mut dyn FnMut(Learned)) {
        for (&file, entry) in self.files.iter() {
            emit(Learned {
                context: vec![file],
                predictions: entry.prediction().into_iter().collect(),
                support: entry.tried,
            });
        }
    }

    fn bytes(&self) -> usize {
        self.files.bytes() + self.files.len() * self.choice.extra_bytes()
    }
}
