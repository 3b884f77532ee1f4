//! What is different on a mount with a server: the [way](crate::schedule::way) of fetching has to be
//! found, and each open is a round trip.

use super::complete::{Fetched, Report};
use super::state::{Queue, Task};
use crate::schedule::command::Found;
use crate::schedule::job::{Job, PredictionId};
use crate::schedule::want::Want;
use crate::schedule::way::{Trial, Way};
use crate::tuning::schedule::TRIALS;
use crate::{Name, PageSet};

/// What is done about a want that is due.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Treatment {
    Fetch,
    Trial,
    LookUp,
    Skip,
}

impl<H> Queue<H> {
    /// None while the trials have not shown it.
    pub fn way(&self) -> Option<Way> {
        match self.estimator.device.has_server {
            true => self.estimator.ways.way(),
            false => Some(Way::Advice),
        }
    }

    /// Whether no further file may be read until a trial has ended.
    pub(super) fn awaits_trials(&self) -> bool {
        self.way().is_none() && self.trials_in_flight() >= TRIALS
    }

    fn trials_in_flight(&self) -> usize {
        let is_trial = |it: &&Task| matches!(it, Task::Open(open) if open.is_trial);
        self.tasks.values().filter(is_trial).count()
    }

    pub(super) fn treat(&mut self, id: PredictionId, want: &Want) -> Treatment {
        if !self.estimator.device.has_server {
            return Treatment::Fetch;
        }
        let (way, ways) = (self.way(), &self.estimator.ways);
        // The client's cache may have been filled or emptied since the last job.
        let is_first = self.jobs.get(&id).is_some_and(|it| !it.findings.has_trial);
        let is_due = ways.is_trial_due() || is_first && ways.keeps_pages() != Some(true);
        if want.reads() && (way.is_none() || is_due && self.trials_in_flight() == 0) {
            return Treatment::Trial;
        }
        let treatment = match way {
            // The open would drop the very pages that it asks about.
            _ if want.is_sample && ways.keeps_pages() == Some(false) => Treatment::LookUp,
            None | Some(Way::Advice | Way::Read) => return Treatment::Fetch,
            // Somebody waits for the answer.
            _ if want.inquiry.is_some() || self.shaper.is_for_hints => Treatment::LookUp,
            Some(Way::LookUp) => Treatment::LookUp,
            Some(Way::Nothing) => Treatment::Skip,
        };
        if want.reads() {
            self.estimator.ways.pass_over();
        }
        treatment
    }

    /// Takes in the trial that an open of `want` has made, and takes its pages off the missing ones.
    pub(super) fn tried(
        &mut self,
        (id, job): (PredictionId, &mut Job),
        want: &Want,
        trial: Trial,
        found: &mut Found<H>,
    ) -> Option<Report> {
        job.findings.has_trial = true;
        self.estimator.record_trial(trial);
        let mut missing: PageSet = found.missing.iter().copied().collect();
        missing.remove(trial.pages);
        found.missing = missing.runs().to_vec();
        let cost = self.cost();
        Some(Report::Fetched(Fetched {
            prediction: id,
            path: Name::clone(&want.file.path),
            pages: PageSet::from_iter([trial.pages]),
            due_ns: want.rank.due_ns,
            grant: job.budget.take(trial.pages.bytes())?,
            request_s: cost.occupancy_s,
            byte_s: cost.device_s(0.0, 1),
        }))
    }
}
