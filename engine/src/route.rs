//! From a prediction's steps to the wants of each device.

use std::time::Duration;

use crate::conditions::Exclusion;
use crate::devices::Devices;
use crate::plan::{Cause, Prediction};
use crate::schedule::{Device, Want};
use crate::table::{File, Step};
use crate::time::after;
use crate::tuning::plan::HEAD_STEPS;
use crate::user::{ROOT, View};

/// Steps in order of need, with the files that they refer to.
pub struct Steps<'a> {
    pub files: &'a [File],
    pub steps: &'a [Step],
    pub is_sample: bool,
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
            |file: &File| prediction.cause == Cause::Episode && file.path == prediction.trigger;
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
