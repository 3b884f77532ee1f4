//! The counts that machines keep for one case, one host after another.

use engine::event::Comm;
use foldhash::HashMap;

use crate::simulate::outcome::{LeadTimes, Outcome, Program};
use crate::simulate::units::Nanos;

#[derive(Clone, Debug, Default)]
pub(in crate::simulate) struct Counts {
    /// The fields that are plain counts.
    pub outcome: Outcome,
    pub metadata_wait: Nanos,
    pub run_time: Nanos,
    pub lead_times: LeadTimes,
    pub waits: HashMap<Comm, Nanos>,
}

impl Counts {
    pub fn into_outcome(self) -> Outcome {
        let read_wait = self.waits.values().fold(Nanos(0), |sum, &wait| sum + wait);
        let mut programs: Vec<Program> = (self.waits.iter())
            .map(|(comm, wait)| Program {
                name: comm.to_string(),
                read_wait_s: wait.as_secs(),
            })
            .collect();
        programs
            .sort_by(|a, b| (b.read_wait_s.total_cmp(&a.read_wait_s)).then(a.name.cmp(&b.name)));
        let lead_times = self.lead_times.bars();
        let used: u64 = lead_times.iter().map(|bar| bar.blocks).sum();
        Outcome {
            read_wait_s: read_wait.as_secs(),
            metadata_wait_s: self.metadata_wait.as_secs(),
            run_time_s: self.run_time.as_secs(),
            wasted: self.outcome.prefetched - used,
            median_lead_time_s: self.lead_times.median_s(),
            lead_times,
            programs,
            ..self.outcome
        }
    }
}
