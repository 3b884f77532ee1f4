//! What a table asks for after some events.
//!
//! The agent and the simulator both run this code, so a simulated result is a statement about
//! what ships. It knows nothing of devices or memory: whether a [`Want`] is worth its cost is
//! for the caller to decide.

use std::sync::Arc;

use crate::table::{Step, Table};
use crate::trace::Event;

/// Names the wants that stand or fall together: those of one launch, or of one process's rules.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RunId(pub u64);

/// A step to take now, with its probability as it stands after the events so far.
#[derive(Clone, Debug, PartialEq)]
pub struct Want {
    pub run: RunId,
    pub step: Step,
}

/// One instruction from the planner. There will be more kinds; match with a wildcard.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Advice {
    Fetch(Want),
    /// Drop the wants of this run that have not reached the device.
    Cancel(RunId),
}

/// Follows the processes of one host through one table.
#[derive(Debug)]
pub struct Planner {
    table: Arc<Table>,
}

impl Planner {
    pub fn new(table: Arc<Table>) -> Self {
        Self { table }
    }

    pub fn table(&self) -> &Arc<Table> {
        &self.table
    }

    /// Takes the next event, unfiltered, and appends what it calls for.
    pub fn observe(&mut self, _event: &Event, _advice: &mut Vec<Advice>) {}
}
