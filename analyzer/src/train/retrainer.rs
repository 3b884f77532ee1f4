//! Training on a trace as the service would have, with a new table whenever its trigger calls for one.

use std::time::Duration;

use engine::event::Event;
use engine::learn::{RetrainTrigger, prune};
use engine::table::Table;
use engine::tuning::learn::MAX_TRAINER_REFERENCES;

use super::{Options, Trainer};
use crate::predictors::Spec;

/// The service's default for `train_every`.
const PERIOD: Duration = Duration::from_secs(600);
/// The service learns from sealed segments, which come no more often.
const SEGMENT_INTERVAL: Duration = Duration::from_secs(1);
/// About the processor time for learning an event, and for a step of a table. A measured time
/// would make the results differ from run to run.
const ITEM_COST: Duration = Duration::from_nanos(500);

pub(crate) struct Retrainer {
    trainer: Trainer,
    trigger: RetrainTrigger,
    trained_at: Duration,
    /// Since then.
    events: u32,
}

impl Retrainer {
    pub fn new(spec: &Spec, options: Options, period: Option<Duration>) -> Self {
        Self {
            trainer: Trainer::new(spec, options),
            trigger: RetrainTrigger::new(&Table::default(), period.unwrap_or(PERIOD)),
            trained_at: Duration::ZERO,
            events: 0,
        }
    }

    /// `now` counts from the beginning of the trace.
    pub fn observe(&mut self, event: &Event, now: Duration) {
        self.trainer.observe(event);
        self.trigger.observe(event, now);
        self.events = self.events.saturating_add(1);
    }

    pub fn end_stream(&mut self) {
        self.trainer.end_stream();
    }

    pub fn is_due(&self, now: Duration) -> bool {
        let due = || self.trigger.due(self.trainer.references());
        now.saturating_sub(self.trained_at) >= SEGMENT_INTERVAL.min(self.trigger.period)
            && due().is_some_and(|due| due <= now)
    }

    /// Whether it has taken any event since the last table.
    pub fn is_ahead(&self) -> bool {
        self.events > 0
    }

    pub fn table(&mut self, now: Duration) -> Table {
        let mut table = self.trainer.snapshot();
        self.trigger.note_table(&table);
        if self.trainer.references() >= MAX_TRAINER_REFERENCES {
            prune::drop_old_one_offs(&mut table);
            self.trainer = Trainer::new(&self.trainer.spec, self.trainer.options);
            self.trainer.resume(&table);
        }
        let items = self.events.saturating_add(table.steps().count() as u32);
        self.trigger.note_cpu_time(ITEM_COST * items, now);
        self.trigger.note_save(0, now);
        (self.trained_at, self.events) = (now, 0);
        table
    }
}
