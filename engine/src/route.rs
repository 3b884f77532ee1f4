//! From a prediction's steps to the wants of each device.

use std::time::Duration;

use crate::conditions::Exclusion;
use crate::devices::Devices;
use crate::plan::Prediction;
use crate::scan::Request;
use crate::schedule::{Device, Inquiry, Want};
use crate::table::{File, FileId, Micros, Step};
use crate::time::after;
use crate::tuning::plan::HEAD_STEPS;
use crate::tuning::readahead::READAHEAD_PROBABILITY;
use crate::user::{ROOT, View};

/// Steps in order of need, with the files that they refer to.
pub struct Steps<'a> {
    pub files: &'a [File],
    pub steps: &'a [Step],
    /// For each file, or for none.
    pub inquiries: &'a [Option<Inquiry>],
    pub is_sample: bool,
}

/// What readahead asks for, as the parts of [`Steps`].
pub fn steps_of(
    requests: Vec<Request>,
    due: Micros,
) -> (Vec<File>, Vec<Step>, Vec<Option<Inquiry>>) {
    let parts = |((file, action, inquiry), number): (Request, u32)| {
        let step = Step {
            file: FileId(number),
            action,
            probability: READAHEAD_PROBABILITY,
            due,
        };
        (file, step, inquiry)
    };
    requests.into_iter().zip(0..).map(parts).collect()
}

impl Steps<'_> {
    pub fn route<H>(
        &self,
        prediction: &Prediction,
        devices: &Devices<H>,
        exclude: Option<&Exclusion>,
    ) -> Vec<(Device, Vec<Want>)> {
        let Self {
            files, is_sample, ..
        } = *self;
        let is_trigger =
            |file: &File| prediction.source.is_episode() && file.path == prediction.trigger;
        let mut steps: Vec<&Step> = self.steps.iter().collect();
        // The program itself goes before the links that lead to it, which the kernel is following.
        let is_program = |step: &&Step| {
            step.action.reads() && is_trigger(&prediction.bind(&files[step.file.index()]))
        };
        if let Some(own) = steps.iter().take(HEAD_STEPS).position(is_program) {
            steps[..=own].rotate_right(1);
        }
        let mut routed: Vec<(Device, Vec<Want>)> = Vec::new();
        let mut due_ns = i64::MIN;
        for step in steps {
            let file = prediction.bind(&files[step.file.index()]);
            let container = prediction.container.as_ref();
            let device = devices.holding(&file.path, container.map_or(&[], |it| &it.mounts));
            let is_excluded = exclude.is_some_and(|it| it(&file.path));
            let Some(device) = device.filter(|_| !is_excluded) else {
                continue;
            };
            // The planner's order stands, also where the due times of different launches disagree.
            let due = if is_sample {
                Duration::ZERO
            } else {
                step.due.into()
            };
            due_ns = after(prediction.triggered_ns, due).max(due_ns.saturating_add(1));
            // A user's episode also holds the steps of packs, which have no exact versions.
            let was_observed = prediction.is_own && step.action.reads() && file.has_exact_version();
            let want = Want {
                is_trigger: is_trigger(&file),
                view: View {
                    user: prediction.user,
                    root: container.map(|it| it.pid),
                    is_reachable: was_observed || prediction.user.uid == ROOT,
                },
                is_sample,
                inquiry: self.inquiries.get(step.file.index()).copied().flatten(),
                ..Want::of_step(file, step, due_ns)
            };
            match routed.iter_mut().find(|(other, _)| other.id == device.id) {
                Some((_, wants)) => wants.push(want),
                None => routed.push((device, vec![want])),
            }
        }
        routed
    }
}
