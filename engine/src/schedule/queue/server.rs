//! What is different on a mount with a server: the [way](crate::schedule::way) of fetching has to be
//! found, and each open is a round trip.

use super::report::{Fetched, Report};
use super::state::{Queue, Task};
use crate::schedule::command::{Found, Inquiry};
use crate::schedule::job::{Job, PredictionId};
use crate::schedule::want::Want;
use crate::schedule::way::{Treatment, Trial, Way};
use crate::time::{after, since};
use crate::tuning::schedule::{FILES_LOOKED_AHEAD, TRIALS};
use crate::{Name, PageSet};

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
        let is_trial =
            |it: &&Task| matches!(it, Task::Open(open) if open.treatment == Treatment::Trial);
        self.tasks.values().filter(is_trial).count()
    }

    pub(super) fn treat(&mut self, id: PredictionId, want: &Want, now_ns: i64) -> Treatment {
        if !self.estimator.device.has_server {
            return Treatment::Fetch;
        }
        if want.only_looks_up() && self.way() != Some(Way::Nothing) {
            return match self.estimator.ways.skips_name() {
                true => Treatment::Skip,
                false => Treatment::Name,
            };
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
            // Opening a library would drop its pages, and its own libraries cannot be fetched.
            _ if want.inquiry == Some(Inquiry::Linkage) => Treatment::Skip,
            // Somebody waits for the answer.
            _ if want.inquiry.is_some() || self.shaper.is_for_hints => Treatment::LookUp,
            Some(Way::LookUp) => Treatment::LookUp,
            Some(Way::Nothing) => Treatment::Skip,
        };
        if want.reads() {
            self.estimator.ways.pass_over();
            self.pace(id, now_ns);
        }
        treatment
    }

    /// Takes in that a file has been looked up in place of reading it. A client forgets attributes
    /// within seconds, so the job stays only a little ahead of the quickest that its program can be.
    fn pace(&mut self, id: PredictionId, now_ns: i64) {
        let each = self.estimator.ways.wait_per_file().unwrap_or_default();
        if let Some(job) = self.jobs.get_mut(&id).filter(|_| !self.shaper.is_for_hints) {
            let reached_ns = after(job.findings.reached_ns.max(now_ns), each);
            job.findings.reached_ns = reached_ns;
            let is_far = since(now_ns, reached_ns) > each * FILES_LOOKED_AHEAD;
            job.findings.paused_until_ns =
                is_far.then(|| after(now_ns, each * FILES_LOOKED_AHEAD / 2));
        }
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

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::Pages;
    use crate::budget::Budget;
    use crate::schedule::{
        Completion, Device, Estimator, Failure, OpenCost, Pass, Policy, Shaper, Wanted,
    };
    use crate::table::File;

    #[test]
    fn look_ups_alone_stay_a_little_ahead_of_a_program_that_waits_for_each_file() {
        let device = Device {
            has_server: true,
            ..Device::default()
        };
        let (mut estimator, half) = (Estimator::new(device), Duration::from_millis(5));
        let pass = Pass {
            open: half,
            read: half,
        };
        (0..TRIALS).for_each(|_| {
            estimator.record_trial(Trial {
                pages: Pages::new(0, 1),
                first: pass,
                second_lookup: Duration::ZERO,
                second: Some(pass),
                takes_advice: None,
            })
        });
        let mut queue: Queue<()> =
            Queue::new(estimator, Shaper::default(), Budget::new(1 << 30, None), 2);
        let want = |it: i64| {
            let file = File::unversioned(format!("/{it}").as_str().into());
            Want::new(file, vec![Wanted::whole_file(1.0)], it)
        };
        queue.set_policy(PredictionId(0), Policy::LIST);
        queue
            .jobs
            .values_mut()
            .for_each(|it| it.findings.has_trial = true);
        queue.add(PredictionId(0), (0..60).map(want).collect(), 0);
        let mut begun_at = |now_ns| {
            let commands = std::iter::from_fn(|| {
                let ticket = queue.next_command(now_ns)?.ticket;
                Some(queue.complete(
                    ticket,
                    Completion::Opened(Err(Failure::NotFound), OpenCost::default()),
                ))
            });
            (commands.count(), queue.deadline_ns())
        };
        assert_eq!(begun_at(0), (49, Some(240_000_000)));
        assert_eq!(begun_at(240_000_000), (11, None));
    }
}
