//! `auto`, as the service runs it: a table that is trained on the past, and replaced on news.

use std::sync::Arc;
use std::time::Duration;

use super::order::{Advisor, Instruction, Order};
use super::table::Prepared;
use crate::predictors::Spec;
use crate::simulate::setup::Setup;
use crate::simulate::stream::Call;
use crate::train::Options;
use crate::train::retrainer::Retrainer;

pub(super) struct Retrained {
    retrainer: Retrainer,
    prefetch_bytes: Option<u64>,
}

impl Retrained {
    pub fn new(spec: &Spec, setup: &Setup) -> Self {
        let options = Options {
            stream: setup.stream,
            filtered: setup.rules.filter,
        };
        Self {
            retrainer: Retrainer::new(spec, options, setup.train_every),
            prefetch_bytes: setup.prefetch_bytes,
        }
    }
}

impl Advisor for Retrained {
    fn observe(&mut self, position: usize, call: &Call, orders: &mut Vec<Order>) {
        let now = Duration::from_nanos(call.at.0);
        if self.retrainer.is_due(now) {
            let table = Prepared::new(self.retrainer.table(now), self.prefetch_bytes);
            orders.push(Order {
                after: position,
                instruction: Instruction::Table(Arc::new(table)),
            });
        }
        self.retrainer.observe(&call.event, now);
    }
}
