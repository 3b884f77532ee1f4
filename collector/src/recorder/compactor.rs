//! The thread that merges sealed segments and removes old ones.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::Receiver;

use store::trace::{self, Maintenance, Retention, Series};

use super::progress::Counters;
use super::queue::ForgetReply;
use crate::privacy::{Matcher, Patterns};

pub(super) enum Task {
    Compact(Compaction),
    Forget(Patterns, ForgetReply),
}

pub(super) struct Compaction {
    /// The series that is still being written.
    pub open: Option<Series>,
    pub file_bytes: u64,
    pub retention: Retention,
}

pub(super) struct Compactor {
    maintenance: Maintenance,
    counters: Arc<Counters>,
    /// Whether the last round failed, so that a lasting fault is reported once.
    failing: bool,
}

impl Compactor {
    pub fn new(maintenance: Maintenance, counters: Arc<Counters>) -> Self {
        Self {
            maintenance,
            counters,
            failing: false,
        }
    }

    pub fn run(mut self, tasks: &Receiver<Task>) {
        // On Linux this lowers only the calling thread.
        let _best_effort = rustix::process::nice(5);
        while let Ok(first) = tasks.recv() {
            let mut latest = None;
            for task in [first].into_iter().chain(tasks.try_iter()) {
                match task {
                    Task::Compact(compaction) => latest = Some(compaction),
                    Task::Forget(patterns, reply) => {
                        let mut matcher = Matcher::new(patterns);
                        let forgotten = self.maintenance.forget(&mut matcher);
                        let _nobody_waits = reply.send(forgotten.map(|it| (it, matcher)));
                    }
                }
            }
            let result = latest.map_or(Ok(()), |compaction| self.compact(&compaction));
            // While recording is paused, the writer has given the cause already.
            if let Err(error) = &result
                && !self.failing
                && !self.counters.paused.load(Relaxed)
            {
                log::warn!("cannot merge or prune segments for now: {error}");
            }
            self.failing = result.is_err();
        }
    }

    fn compact(&mut self, compaction: &Compaction) -> Result<(), trace::Error> {
        // Room is left for a merged file to exist beside its parts, and for what is sealed meanwhile.
        let bytes =
            (compaction.retention.bytes).map(|most| most.saturating_sub(2 * compaction.file_bytes));
        let retention = Retention {
            bytes,
            ..compaction.retention
        };
        self.counters
            .bytes
            .store(self.maintenance.prune(retention)?, Relaxed);
        for damaged in self
            .maintenance
            .merge(compaction.open, compaction.file_bytes)?
        {
            log::warn!("{damaged}");
        }
        self.counters
            .bytes
            .store(self.maintenance.prune(retention)?, Relaxed);
        Ok(())
    }
}
