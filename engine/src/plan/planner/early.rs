//! Predictions for programs that have not started.

use std::sync::Arc;

use super::state::{Planner, Predecessor};
use crate::Name;
use crate::event::Comm;
use crate::plan::advice::Advice;
use crate::plan::followers;
use crate::plan::prediction::Cause;
use crate::table::Start;
use crate::user::User;

impl Planner {
    /// Gives up on the oldest follower that has pages pending and has not started.
    pub fn give_up_follower(&mut self) {
        let all = || self.registry.predictions.iter();
        let has_started = |trigger: &Name| {
            all().any(|(_, it)| it.cause == Cause::Episode && it.trigger == *trigger)
        };
        let waiting = all().filter(|(_, it)| {
            it.cause == Cause::Follower
                && it.fetched_bytes > it.used_bytes
                && !has_started(&it.trigger)
        });
        if let Some(&id) = waiting.map(|(id, _)| id).min() {
            self.registry.end(id);
        }
    }

    /// Asks for what the table expects after a boot.
    pub fn warm_up(&mut self, now_ns: i64) {
        let table = Arc::clone(&self.table);
        let id = self.begin(Cause::Startup, "(startup)".into(), User::default(), now_ns);
        self.registry
            .advice
            .push(Advice::Fetch(id, Arc::clone(&table), table.startup.clone()));
    }

    /// Forgets which programs were expected next, as when their disk may have gone.
    pub fn drop_expectations(&mut self) {
        self.predecessors.clear();
        self.cancel_expected();
    }

    pub(super) fn anticipate(&mut self, predecessor: &Predecessor, now_ns: i64) {
        self.cancel_expected();
        let table = &predecessor.table;
        let variants = &table.episodes[predecessor.episode as usize].variants;
        for follower in followers::likely(&variants[predecessor.variant]) {
            let id = self.begin(
                Cause::Follower,
                table.trigger(follower.episode).clone(),
                predecessor.user,
                now_ns,
            );
            // Which program will open a burst's trigger is not known.
            if table.episodes[follower.episode as usize].start == Start::Burst {
                (self.registry).change(id, |it| it.opener = Some(Comm::new(b"(expected)")));
            }
            let unplanned = Some((Arc::clone(table), *follower));
            (self.registry.predictions.entry(id))
                .and_modify(|it| (it.unplanned, it.is_own) = (unplanned, true));
            let samples = table.samples(follower.episode, follower.variant as usize);
            self.registry
                .advice
                .push(Advice::Sample(id, Arc::clone(table), samples));
            self.expected.push(id);
        }
    }

    fn cancel_expected(&mut self) {
        for id in self.expected.drain(..) {
            (self.registry.predictions.entry(id)).and_modify(|it| it.unplanned = None);
            self.registry.advice.push(Advice::Cancel(id));
        }
    }
}
