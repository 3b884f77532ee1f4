//! What the watch asks of the engine: what a program's misses are worth, and what it has cost in vain.

use std::sync::Arc;

use super::state::Engine;
use crate::account::{Owner, Yield};
use crate::event::Event;
use crate::plan::IndexedTable;
use crate::schedule::PredictionId;
use crate::tuning::account::{TOLERANCE_S, WAKE_UP_S};
use crate::{Name, Source};

impl<H> Engine<H> {
    pub fn table(&self) -> &Arc<IndexedTable> {
        self.planner.table()
    }

    /// Changes whenever the table has, or [`Self::awaited_s`] may have.
    pub(crate) fn revision(&self) -> u64 {
        self.revision
    }

    pub(crate) fn is_resting(&self) -> bool {
        self.planner.is_resting
    }

    pub(crate) fn set_resting(&mut self, is_resting: bool) {
        self.planner.is_resting = is_resting;
    }

    /// How long an event has waited. A miss is signalled as it begins, and counts as one request.
    pub(crate) fn wait_s(&self, event: &Event) -> f64 {
        match event.latency_ns {
            0 => self.devices.latency_s(&event.path),
            _ => event.waited_s(),
        }
    }

    /// What the process `pid` would wait for all that the predictions which it began have found
    /// missing, and what it would cost to go through those that seem to be cached.
    pub(crate) fn missing_and_unchecked_s(&self, pid: u32) -> (f64, f64) {
        let figures = |id| {
            let prediction = self
                .planner
                .prediction(id)
                .filter(|it| it.user.pid == pid)?;
            Some((
                self.ledger.position(id)?.missing_s,
                prediction.unchecked_s(),
            ))
        };
        let own = self.planner.predictions_for(pid).filter_map(figures);
        own.fold((0.0, 0.0), |sum, it| (sum.0 + it.0, sum.1 + it.1))
    }

    /// What `program` would wait for all that has been fetched ahead of its start, if that is worth watching.
    pub(crate) fn awaited_s(&self, program: &Name, now_ns: i64) -> f64 {
        let own = self
            .planner
            .predictions()
            .filter(|(id, it)| it.trigger == *program && self.is_awaited(*id, now_ns));
        own.filter_map(|(id, _)| self.ledger.position(id))
            .map(|it| it.missing_s)
            .sum()
    }

    pub(super) fn is_awaited(&self, id: PredictionId, now_ns: i64) -> bool {
        self.ledger.position(id).is_some_and(|it| {
            it.source.is_early() && it.used_bytes == 0 && self.ledger.is_worth_watching(it, now_ns)
        })
    }

    /// Whether the program's launches are checked before they have missed.
    pub(crate) fn may_check(&self, owner: Owner, now_ns: i64) -> bool {
        self.ledger.book.debt_s(Source::Checking, owner, now_ns) <= TOLERANCE_S
    }

    /// Takes in that the agent has been woken to check a launch.
    pub(crate) fn record_wake_up(&mut self, owner: Owner, now_ns: i64) {
        (self.ledger.book).spend(Source::Checking, owner, Yield::new(WAKE_UP_S, 0.0), now_ns);
    }

    pub(crate) fn watch_debt_s(&self, owner: Owner, now_ns: i64) -> f64 {
        self.ledger.book.debt_s(Source::Watching, owner, now_ns)
    }

    pub(crate) fn settle_watch(&mut self, owner: Owner, outcome: Yield, now_ns: i64) {
        (self.ledger.book).spend(Source::Watching, owner, outcome, now_ns);
    }

    /// Adds to the processor time that the status shows for `source`.
    pub(crate) fn count_time(&mut self, source: Source, seconds: f64) {
        self.ledger.totals.source(source).processor_s += seconds;
    }
}
