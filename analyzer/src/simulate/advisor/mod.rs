//! What the machines are told to prefetch with: a table, or an online predictor's guesses.
//!
//! Those depend on the trace alone, so one advisor serves every cache size of a sweep.

mod online;
mod order;
mod retrained;
mod table;

use std::sync::Arc;

pub(super) use self::order::{Advisor, Instruction, Order, Target};
pub(super) use self::table::Prepared;
use super::setup::{Setup, Source};

pub(super) fn of(source: &Source, setup: &Setup) -> Option<Box<dyn Advisor>> {
    Some(match source {
        Source::Table(table) => {
            let table = Prepared::new((**table).clone(), setup.prefetch_bytes);
            Box::new(order::Once(Some(Arc::new(table))))
        }
        Source::Online(spec) if spec.is_auto() => Box::new(retrained::Retrained::new(spec, setup)),
        Source::Online(spec) if source.predicts() => Box::new(online::Learning::new(spec, setup)),
        _ => return None,
    })
}
