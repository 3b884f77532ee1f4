//! The thread that merges sealed segments and removes old ones.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::Receiver;

use engine::Name;
use engine::filter::below;
use store::trace::{self, Retention, Series, Upkeep};

use super::Counters;
use super::queue::ForgetReply;

pub(super) enum Chore {
    Tidy(Plan),
    Forget(Name, ForgetReply),
}

pub(super) struct Plan {
    /// The series that is still being written.
    pub open: Option<Series>,
    pub file_bytes: u64,
    pub retention: Retention,
}

pub(super) struct Keeper {
    upkeep: Upkeep,
    counters: Arc<Counters>,
    /// Whether the last round failed, so that a lasting fault is reported once.
    failing: bool,
}

impl Keeper {
    pub fn new(upkeep: Upkeep, counters: Arc<Counters>) -> Self {
        Self {
            upkeep,
            counters,
            failing: false,
        }
    }

    pub fn run(mut self, chores: &Receiver<Chore>) {
        // On Linux this lowers only the calling thread.
        let _best_effort = rustix::process::nice(5);
        while let Ok(first) = chores.recv() {
            let mut latest = None;
            for chore in [first].into_iter().chain(chores.try_iter()) {
                match chore {
                    Chore::Tidy(plan) => latest = Some(plan),
                    Chore::Forget(path, reply) => {
                        let unwanted = |event: &engine::event::Event| {
                            below(event.path.as_bytes(), path.as_bytes()).is_some()
                        };
                        let _nobody_waits = reply.send(self.upkeep.forget(&unwanted));
                    }
                }
            }
            let result = latest.map_or(Ok(()), |plan| self.tidy(&plan));
            // While recording is paused, the scribe has given the cause already.
            if let Err(error) = &result
                && !self.failing
                && !self.counters.paused.load(Relaxed)
            {
                log::warn!("cannot merge or prune segments for now: {error}");
            }
            self.failing = result.is_err();
        }
    }

    fn tidy(&mut self, plan: &Plan) -> Result<(), trace::Error> {
        // Room is left for a merged file to exist beside its parts, and for what is sealed meanwhile.
        let bytes = (plan.retention.bytes).map(|most| most.saturating_sub(2 * plan.file_bytes));
        let retention = Retention {
            bytes,
            ..plan.retention
        };
        self.counters
            .bytes
            .store(self.upkeep.prune(retention)?, Relaxed);
        for damaged in self.upkeep.merge(plan.open, plan.file_bytes)? {
            log::warn!("{damaged}");
        }
        self.counters
            .bytes
            .store(self.upkeep.prune(retention)?, Relaxed);
        Ok(())
    }
}
