//! Carries out the planner's advice, as far as the conditions and the account allow.

use super::state::Engine;
use crate::Source;
use crate::account::Owner;
use crate::plan::Advice;
use crate::route::{Steps, steps_of};
use crate::schedule::{Policy, PredictionId};
use crate::tuning::readahead::MAX_DEFERRED;
use crate::user::User;

impl<H> Engine<H> {
    pub(super) fn take_advice(&mut self, now_ns: i64) {
        for advice in self.planner.take_advice() {
            self.follow(advice, now_ns);
        }
        self.ledger.changed.dedup();
        while let Some(id) = self.ledger.changed.pop() {
            self.set_policy(id);
        }
    }

    pub(super) fn follow(&mut self, advice: Advice, now_ns: i64) {
        let is_sample = matches!(advice, Advice::Sample(..));
        match advice {
            Advice::Begin(id) => self.admit(id, now_ns),
            Advice::Repeat(id) => self.count_trigger(id),
            Advice::Fetch(id, table, steps) | Advice::Sample(id, table, steps) => {
                let steps = Steps {
                    files: &table.files,
                    steps: &steps,
                    inquiries: &[],
                    is_sample,
                };
                self.add_wants(id, steps, now_ns);
            }
            Advice::Read(id, ..) if self.is_unbound(id) => {
                let has_room = self.deferred.len() < MAX_DEFERRED;
                self.deferred.extend(has_room.then_some((id, advice)));
            }
            Advice::Read(id, requests, due) => {
                let (files, steps, inquiries) = &steps_of(requests, due);
                self.add_wants(
                    id,
                    Steps {
                        files,
                        steps,
                        inquiries,
                        is_sample,
                    },
                    now_ns,
                );
            }
            Advice::Change(id) => self.set_policy(id),
            Advice::Cancel(id) => self
                .devices
                .queues
                .values_mut()
                .for_each(|it| it.cancel(id)),
            Advice::End(id) => {
                self.devices.queues.values_mut().for_each(|it| it.end(id));
                self.deferred.retain(|it| it.0 != id);
                let position = self.ledger.position(id);
                self.revision += u64::from(
                    position.is_some_and(|it| it.source.is_early() && it.missing_s > 0.0),
                );
                self.ledger.end(id, !self.is_resting(), now_ns);
            }
        }
    }

    fn is_unbound(&self, id: PredictionId) -> bool {
        let container = self
            .planner
            .prediction(id)
            .and_then(|it| it.container.as_ref());
        container.is_some_and(|it| it.mounts.is_empty())
    }

    fn admit(&mut self, id: PredictionId, now_ns: i64) {
        self.count_trigger(id);
        let Some(prediction) = self.planner.prediction(id) else {
            return;
        };
        let (source, User { uid, pid }) = (prediction.source, prediction.user);
        let owner = match source {
            Source::Launches | Source::Followers => Owner::of(&prediction.trigger, uid),
            _ => Owner::named(prediction.program.as_bytes(), uid),
        };
        let trials = &mut self.ledger.trials;
        let is_held_back = !source.is_early() && trials.is_held_back(pid)
            || source == Source::Launches
                && self.conditions.holds_back
                && trials.holds_back(owner, pid, now_ns);
        if self.conditions.allow(source) && !is_held_back {
            self.ledger
                .begin(id, source, owner, prediction.triggered_ns);
            let container = prediction
                .container
                .as_ref()
                .filter(|it| it.mounts.is_empty());
            self.unbound.extend(container.map(|it| (id, it.pid)));
        }
    }

    fn count_trigger(&mut self, id: PredictionId) {
        if let Some(prediction) = self
            .planner
            .prediction(id)
            .filter(|it| !it.source.is_early())
        {
            (self.ledger.totals).count(prediction.program, |account| account.triggers += 1);
        }
    }

    /// Tells each of its queues the planner's policy, within the room that the account leaves it there.
    fn set_policy(&mut self, id: PredictionId) {
        let Some((prediction, position)) =
            self.planner.prediction(id).zip(self.ledger.position(id))
        else {
            return;
        };
        let policy = prediction.policy();
        for stake in &position.stakes {
            if let Some(queue) = self.devices.queues.get_mut(&stake.device) {
                let depth = policy.depth.min(position.room(stake, &queue.cost()));
                queue.set_policy(id, Policy { depth, ..policy });
            }
        }
    }

    fn add_wants(&mut self, id: PredictionId, steps: Steps, now_ns: i64) {
        let Some(prediction) = self.ledger.position(id).and(self.planner.prediction(id)) else {
            return;
        };
        for (device, wants) in
            steps.route(prediction, &self.devices, self.conditions.exclude.as_ref())
        {
            self.devices.queue(device);
            (self.ledger).open_stake(id, device.id, || self.devices.point_of(device.id));
            self.set_policy(id);
            self.ledger.totals.dropped_files +=
                self.devices.queue(device).add(id, wants, now_ns) as u64;
        }
    }
}
