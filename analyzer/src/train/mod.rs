//! Events in, a prefetch table out, in one pass and bounded memory.

pub(crate) mod retrainer;
pub(crate) mod rules;
#[cfg(test)]
pub(crate) mod tests;

use engine::event::Event;
use engine::learn::Learner;
use engine::table::{Builder, Stream, Table};

use self::rules::{Capacity, Selection};
use crate::predictors::{Online, Spec};

/// How to read a trace.
#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// `auto` separates processes whatever this says.
    pub stream: Stream,
    /// Whether to leave out what [`engine::filter`] does.
    pub filtered: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            stream: Stream::Global,
            filtered: true,
        }
    }
}

impl Options {
    /// An empty table that says how it was trained.
    pub(crate) fn builder(self, predictor: String) -> Builder {
        let mut builder = Builder::default();
        builder.table.predictor = predictor;
        builder.table.stream = self.stream;
        builder.table.filtered = self.filtered;
        builder
    }
}

/// Trains one predictor on the events of any number of hosts, one host after another.
pub struct Trainer {
    spec: Spec,
    options: Options,
    online: Online,
    /// The half of `auto` that learns whole launches.
    episodes: Option<Learner>,
    /// The rules of a resumed table, with its files.
    earlier: Table,
    references: u64,
}

impl Trainer {
    pub fn new(spec: &Spec, options: Options) -> Self {
        let stream = spec.stream(options.stream);
        Self {
            spec: spec.clone(),
            options: Options { stream, ..options },
            online: Online::new(spec, stream, options.filtered),
            episodes: spec.is_auto().then(Learner::default),
            earlier: Table::default(),
            references: 0,
        }
    }

    /// Starts from what `table` knows. Call it before the first event.
    ///
    /// Episodes go on learning. A rule stays until the new events have had the chance to replace
    /// it, provided that the same predictor made it from the same kind of stream.
    pub fn resume(&mut self, table: &Table) {
        if let Some(episodes) = &mut self.episodes {
            *episodes = Learner::resume(table);
        }
        let alike = table.predictor.parse().as_ref() == Ok(&self.spec)
            && (table.stream, table.filtered) == (self.options.stream, self.options.filtered);
        if alike && !table.rules.is_empty() {
            self.earlier.files.clone_from(&table.files);
            self.earlier.rules.clone_from(&table.rules);
        }
    }

    /// Adds the episodes of `pack` that it has not learned itself.
    pub fn adopt(&mut self, pack: &Table) {
        if let Some(episodes) = &mut self.episodes {
            episodes.adopt(pack);
        }
    }

    /// Takes the next event, unfiltered.
    pub fn observe(&mut self, event: &Event) {
        if let Some(episodes) = &mut self.episodes {
            episodes.observe(event);
        }
        self.references += u64::from(self.online.observe(event));
    }

    /// Takes many events, with the two halves of `auto` on a thread each.
    pub fn observe_all(&mut self, events: &[Event]) {
        let (online, references) = (&mut self.online, &mut self.references);
        let mut learn_rules = || {
            *references += events.iter().filter(|event| online.observe(event)).count() as u64;
        };
        match &mut self.episodes {
            Some(episodes) => {
                let learn_episodes = || events.iter().for_each(|event| episodes.observe(event));
                rayon::join(learn_episodes, learn_rules);
            }
            None => learn_rules(),
        }
    }

    /// The next event is another host's.
    pub fn end_stream(&mut self) {
        if let Some(episodes) = &mut self.episodes {
            episodes.end_stream();
        }
        self.online.end_stream();
    }

    /// How many references it has learned from.
    pub fn references(&self) -> u64 {
        self.references
    }

    /// The table so far. Training can go on.
    pub fn snapshot(&self) -> Table {
        self.builder().table
    }

    /// The same, for a caller that has more to add.
    pub fn builder(&self) -> Builder {
        self.export(self.episodes.clone())
    }

    pub fn finish(mut self) -> Table {
        let episodes = self.episodes.take();
        self.export(episodes).table
    }

    fn export(&self, episodes: Option<Learner>) -> Builder {
        let mut builder = self.options.builder(self.spec.to_string());
        let capacity = match episodes {
            Some(episodes) => {
                episodes.export(&mut builder);
                Capacity::BESIDE_EPISODES
            }
            None => Capacity::WHOLE_TABLE,
        };
        let mut selection = Selection::new(capacity, self.online.catalog());
        self.online.model.rules(&mut |rule| selection.offer(rule));
        selection.export(&self.earlier, &mut builder);
        builder
    }
}
