//! `auto`, as the service runs it: a table that is trained on the past, and replaced at intervals.

use std::sync::Arc;

use super::order::{Advisor, Instruction, Order};
use super::table::Prepared;
use crate::predictors::Spec;
use crate::simulate::setup::Setup;
use crate::simulate::stream::Call;
use crate::simulate::units::Nanos;
use crate::train::{Options, Trainer};

/// Unless an interval is given, it is a sixteenth of the time so far, within these bounds. So a
/// trace of seconds is trained on too, and a long one as seldom as by the service.
const SHORTEST_INTERVAL: Nanos = Nanos(50_000_000);
const LONGEST_INTERVAL: Nanos = Nanos(600_000_000_000);

pub(super) struct Retrained {
    trainer: Trainer,
    prefetch_bytes: Option<u64>,
    interval: Option<Nanos>,
    trained_at: Nanos,
    trained_references: u64,
}

impl Retrained {
    pub fn new(spec: &Spec, setup: &Setup) -> Self {
        let options = Options {
            stream: setup.stream,
            filtered: setup.rules.filter,
        };
        Self {
            trainer: Trainer::new(spec, options),
            prefetch_bytes: setup.prefetch_bytes,
            interval: setup.train_every.map(Nanos::from),
            trained_at: Nanos(0),
            trained_references: 0,
        }
    }

    fn is_due(&self, now: Nanos) -> bool {
        let growing = Nanos(self.trained_at.0 / 16).clamp(SHORTEST_INTERVAL, LONGEST_INTERVAL);
        now >= self.trained_at + self.interval.unwrap_or(growing)
            && self.trainer.references() > self.trained_references
    }
}

impl Advisor for Retrained {
    fn observe(&mut self, position: usize, call: &Call, orders: &mut Vec<Order>) {
        if self.is_due(call.at) {
            (self.trained_at, self.trained_references) = (call.at, self.trainer.references());
            let table = Prepared::new(self.trainer.snapshot(), self.prefetch_bytes);
            orders.push(Order {
                after: position,
                instruction: Instruction::Table(Arc::new(table)),
            });
        }
        self.trainer.observe(&call.event);
    }
}
