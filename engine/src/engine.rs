//! Joins the planner to the devices' queues and to the ledger.

use std::sync::Arc;
use std::time::Duration;

use crate::Name;
use crate::account::{Ledger, Status};
use crate::budget::Budget;
use crate::conditions::Conditions;
use crate::devices::Devices;
use crate::event::{Event, Flags, Op};
use crate::mount::Mount;
use crate::plan::{Advice, Backoff, Cause, IndexedTable, MissKind, Planner, PredictionId};
use crate::route::Steps;
use crate::schedule::{Command, Completion, DeviceId, Report, Ticket};
use crate::table::{File, Step};
use crate::token_bucket::TokenBucket;
use crate::tuning::memory::AHEAD_DIVISOR;
use crate::tuning::watch::{CHECK_BURST_S, CHECK_PER_WAIT_S, CHECK_SHARE};

/// The prefetcher of one host. `H` is the executor's handle of an open file.
pub struct Engine<H> {
    planner: Planner,
    devices: Devices<H>,
    ledger: Ledger,
    backoff: Backoff,
    budget: Arc<Budget>,
    conditions: Conditions,
    /// The seconds of processor time that are left for checks which find nothing missing.
    check_allowance: TokenBucket,
    check_time: Duration,
    /// Changes with the table, and when a follower is first fetched for or ends.
    revision: u64,
    /// Predictions whose containers' mounts are still to be read, each with a process in it.
    unbound: Vec<(PredictionId, u32)>,
}

impl<H: Clone> Engine<H> {
    /// It fetches nothing until it has a table, mounts and conditions.
    pub fn new(processors: usize) -> Self {
        let budget = Budget::new(0, None);
        Self {
            planner: Planner::default(),
            devices: Devices::new(Arc::clone(&budget), processors),
            ledger: Ledger::default(),
            backoff: Backoff::default(),
            budget,
            conditions: Conditions::default(),
            check_allowance: TokenBucket::new(CHECK_BURST_S, CHECK_SHARE),
            check_time: Duration::ZERO,
            revision: 0,
            unbound: Vec::new(),
        }
    }

    pub fn table(&self) -> &Arc<IndexedTable> {
        self.planner.table()
    }

    /// The memory for prefetched pages, which streams of hints share.
    pub fn budget(&self) -> &Arc<Budget> {
        &self.budget
    }

    /// Returns the old table, which may take a while to free. Launches under way finish with the
    /// table that they began with, unless the new one is empty.
    pub fn set_table(&mut self, table: Arc<IndexedTable>, now_ns: i64) -> Arc<IndexedTable> {
        // A new table is not to blame for the old one's predictions.
        self.backoff = Backoff::default();
        self.check_allowance = TokenBucket::new(CHECK_BURST_S, CHECK_SHARE);
        self.revision += 1;
        let old = self.planner.set_table(table);
        self.take_advice(now_ns);
        old
    }

    /// The files that the status shows as fetched last.
    pub fn recent_files(&self) -> Vec<Name> {
        self.ledger.totals.recent_files().cloned().collect()
    }

    /// Takes the files `names`, and the programs among them, out of the status.
    pub fn forget(&mut self, names: &[Name]) {
        self.ledger.totals.forget(names);
    }

    pub fn set_conditions(&mut self, conditions: Conditions) {
        self.budget.set_limit(conditions.budget_bytes());
        self.planner.ahead_bytes = Some(conditions.budget_bytes() / AHEAD_DIVISOR);
        self.conditions = conditions;
    }

    /// `mounts` has the deepest first.
    pub fn set_mounts(&mut self, mounts: Vec<Mount>, now_ns: i64) {
        if self.devices.set_mounts(mounts) {
            self.planner.drop_expectations();
            self.take_advice(now_ns);
        }
    }

    /// The predictions that wait for [`Self::set_container_mounts`], each with a process to ask.
    pub fn take_unbound(&mut self) -> Vec<(PredictionId, u32)> {
        std::mem::take(&mut self.unbound)
    }

    /// `mounts` is as [`Container`](crate::mount::Container) has it.
    pub fn set_container_mounts(&mut self, id: PredictionId, mounts: Vec<Mount>, now_ns: i64) {
        self.devices.container_mounts.clone_from(&mounts);
        self.planner.set_container_mounts(id, mounts);
        self.take_advice(now_ns);
    }

    /// Fetches what the table expects after a boot, while the device has nothing else to do.
    pub fn warm_up(&mut self, now_ns: i64) {
        self.planner.warm_up(now_ns);
        self.take_advice(now_ns);
    }

    /// Takes the next event, and acts on what is urgent. [`Self::tick`] does the rest.
    pub fn observe(&mut self, event: &Event, now_ns: i64) {
        let event = &*event.as_learned();
        if event.op == Op::Lost {
            self.ledger.totals.lost_events += event.length;
        }
        let predictions = &mut self.planner.registry.predictions;
        let value_s = |requests| {
            (self.devices.queue_of(&event.path)).map_or(0.0, |it| it.estimator.value_s(requests))
        };
        let was_served = self.ledger.observe(event, predictions, value_s);
        if event.flags.contains(Flags::WAITED)
            && let Some(queue) = self.devices.queue_of(&event.path)
            && !was_served
            && queue.load(predictions) > 0
        {
            // Without prefetching, this read would have had the device to itself.
            let queued_s = (event.latency_ns as f64 * 1e-9 - queue.cost().latency_s).max(0.0);
            (self.ledger.totals).count(event.comm, |account| account.saved_s -= queued_s);
        }
        self.planner.observe(event);
        if event.flags.contains(Flags::WAITED) {
            self.record_wait(event.pid, &event.path, now_ns);
        }
        self.take_advice(now_ns);
    }

    /// Takes in that the process `pid` has had to wait for the device of `path`.
    pub fn record_wait(&mut self, pid: u32, path: &Name, now_ns: i64) {
        let predictions = &self.planner.registry.predictions;
        let is_busy = (self.devices.queue_of(path)).is_some_and(|it| it.load(predictions) > 0);
        self.planner.record_wait(pid, is_busy, now_ns);
        // An overdraft must not keep a cold launch from finding that out.
        let overdraft_s = self.check_allowance.tokens(now_ns).min(0.0);
        self.spend_on_checks(overdraft_s - CHECK_PER_WAIT_S, now_ns);
        if let Some(queue) = self.devices.queue_of(path) {
            let neighbour = (!self.planner.fetches_for(pid)).then_some(pid);
            queue.record_wait(neighbour, &self.planner.registry.predictions, now_ns);
        }
    }

    /// Acts on the events so far, and on the passing of time.
    pub fn tick(&mut self, now_ns: i64) {
        self.free_budget();
        self.planner.tick(now_ns);
        self.take_advice(now_ns);
        self.spend_on_checks(0.0, now_ns);
        for queue in self.devices.queues.values_mut() {
            // A program waits for its own file before its episode begins.
            (queue.neighbour).take_if(|(pid, _)| self.planner.fetches_for(*pid));
            queue.update(&self.planner.registry.predictions, now_ns);
            self.ledger
                .totals
                .correct_saving(queue.estimator.revalue_s());
        }
    }

    /// When [`Self::tick`] should next be called if no event comes first.
    pub fn deadline_ns(&self) -> Option<i64> {
        let queues = self.devices.queues.values();
        (queues.filter_map(|queue| queue.deadline_ns(&self.planner.registry.predictions)))
            .chain(self.planner.deadline_ns())
            .min()
    }

    /// The devices that have been given work so far.
    pub fn devices(&self) -> impl Iterator<Item = DeviceId> {
        self.devices.queues.keys().copied()
    }

    pub fn has_command(&mut self, device: DeviceId, now_ns: i64) -> bool {
        let queue = self.devices.queues.get_mut(&device);
        queue.is_some_and(|queue| queue.has_command(&self.planner.registry.predictions, now_ns))
    }

    /// What to do next on `device`, unless it has enough in flight or there is nothing.
    pub fn next_command(&mut self, device: DeviceId, now_ns: i64) -> Option<Command<H>> {
        (self.devices.queues.get_mut(&device)?)
            .next_command(&self.planner.registry.predictions, now_ns)
    }

    pub fn complete(
        &mut self,
        device: DeviceId,
        ticket: Ticket,
        completion: Completion<H>,
        now_ns: i64,
    ) {
        let Some(queue) = self.devices.queues.get_mut(&device) else {
            return;
        };
        let check = match (&completion, queue.opening(ticket)) {
            (Completion::Opened(_, cost), Some((_, id))) => Some((id, cost.processor_time)),
            _ => None,
        };
        let before = check.and_then(|(id, _)| self.planner.registry.predictions.get(&id));
        let before = before.map(|it| (it.miss, it.has_found_missing));
        for report in queue.complete(ticket, completion, &mut self.planner.registry.predictions) {
            match report {
                Report::Resized(id, path, size) => self.planner.record_size(id, &path, size),
                Report::OldCopy(id) => self.planner.distrust_inodes(id),
                Report::Answered(id, answer) => self.planner.add_answer(id, answer, now_ns),
                _ => (self.ledger).record(
                    report,
                    ticket,
                    &mut self.planner.registry.predictions,
                    now_ns,
                ),
            }
        }
        if let Some(((id, time), (miss, had_found_missing))) = check.zip(before)
            && let Some(prediction) = self.planner.registry.predictions.get_mut(&id)
        {
            let has_turned_cold = miss == MissKind::None && prediction.miss > miss;
            if !prediction.has_found_missing {
                prediction.check_time += time;
                self.check_time += time;
                self.spend_on_checks(time.as_secs_f64(), now_ns);
            } else if !had_found_missing {
                let refund = std::mem::take(&mut prediction.check_time);
                self.revision += u64::from(prediction.cause == Cause::Follower);
                self.check_time -= refund;
                self.spend_on_checks(-refund.as_secs_f64(), now_ns);
            }
            if has_turned_cold {
                self.planner.plan(id);
            }
        }
        self.take_advice(now_ns);
    }

    /// All that has been fetched.
    pub fn fetched_bytes(&self) -> u64 {
        self.ledger.totals.fetched_bytes()
    }

    /// The processor time of all checks that have found nothing missing.
    pub fn check_time(&self) -> Duration {
        self.check_time
    }

    /// Changes whenever the table has, or [`Self::awaits`] may have.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// Whether something has been fetched for `program` ahead of its start, and not used yet.
    pub fn awaits(&self, program: &Name) -> bool {
        self.planner.registry.predictions.values().any(|it| {
            it.cause == Cause::Follower
                && it.trigger == *program
                && it.has_found_missing
                && it.used_bytes == 0
        })
    }

    /// Whether an episode is under way that has found enough missing to be planned in full.
    pub fn has_fetching_episode(&self) -> bool {
        (self.planner.registry.predictions.values()).any(|it| {
            it.cause == Cause::Episode && it.miss > MissKind::None && it.has_found_missing
        })
    }

    pub fn is_paused(&self) -> bool {
        self.conditions.pause().is_some()
    }

    /// Whether any episode is under way.
    pub fn is_following(&self) -> bool {
        self.planner.is_following()
    }

    /// Whether any device has work, and is getting on with it.
    pub fn is_fetching(&self, now_ns: i64) -> bool {
        let mut queues = self.devices.queues.values();
        queues.any(|queue| queue.is_moving(&self.planner.registry.predictions, now_ns))
    }

    /// The process, the time and the hints are for the caller to fill in.
    pub fn status(&self) -> Status {
        let queues = self.devices.queues.values();
        Status {
            table: (&***self.table()).into(),
            budget_bytes: self.budget.limit(),
            queued: queues
                .map(|it| it.load(&self.planner.registry.predictions) as u64)
                .sum(),
            paused: self.conditions.pause().map(str::to_owned),
            ..self.ledger.totals.status()
        }
    }

    /// What a program has passed over gives way to what it needs next. And a launch under way
    /// needs the budget more than one that may never come.
    fn free_budget(&mut self) {
        let queues = self.devices.queues.values();
        let refused: Vec<PredictionId> = queues.flat_map(|it| it.refused()).collect();
        // Readahead is refused by its own window, and a follower by half of the budget.
        let has_filled = |id| {
            self.planner
                .registry
                .predictions
                .get(id)
                .is_some_and(|it| it.budget.is_none() && !it.cause.is_early())
        };
        let is_full = refused.iter().any(has_filled);
        let mut has_refused_episode = false;
        for (id, prediction) in &mut self.planner.registry.predictions {
            let is_refused = refused.contains(id);
            let is_short = is_refused || is_full;
            if is_short && !prediction.cause.is_early() || prediction.has_many_files() {
                self.ledger.write_off_passed(*id, prediction);
            }
            has_refused_episode |= is_refused && prediction.cause == Cause::Episode;
        }
        if has_refused_episode {
            self.planner.give_up_follower();
        }
    }

    fn spend_on_checks(&mut self, seconds: f64, now_ns: i64) {
        self.check_allowance.spend(seconds, now_ns);
        let is_throttled = self.check_allowance.tokens(now_ns) < 0.0;
        (self.devices.queues.values_mut()).for_each(|queue| queue.is_throttled = is_throttled);
    }

    fn take_advice(&mut self, now_ns: i64) {
        for advice in std::mem::take(&mut self.planner.registry.advice) {
            let queues = self.devices.queues.values_mut();
            match advice {
                Advice::Begin(id) => self.admit(id, now_ns),
                Advice::Repeat(id) => self.count_trigger(id),
                Advice::Fetch(id, table, steps) => {
                    self.add_wants(id, &table.files, &steps, false, now_ns)
                }
                Advice::Sample(id, table, steps) => {
                    self.add_wants(id, &table.files, &steps, true, now_ns)
                }
                Advice::Read(id, files, steps) => {
                    self.planner
                        .registry
                        .change(id, |it| it.limit_to_window(&self.budget));
                    self.add_wants(id, &files, &steps, false, now_ns)
                }
                Advice::Hold(id) => queues.for_each(|queue| queue.hold(id)),
                Advice::Cancel(id) => queues.for_each(|queue| queue.cancel(id)),
                Advice::End(id, mut prediction) => {
                    queues.for_each(|queue| queue.cancel(id));
                    self.revision += u64::from(
                        prediction.cause == Cause::Follower && prediction.has_found_missing,
                    );
                    self.ledger.write_off(id, &mut prediction, i64::MAX);
                    self.backoff.settle(&prediction);
                }
            }
        }
    }

    fn admit(&mut self, id: PredictionId, now_ns: i64) {
        self.count_trigger(id);
        let Some(prediction) = self.planner.registry.predictions.get_mut(&id) else {
            return;
        };
        prediction.may_sample = self.check_allowance.tokens(now_ns) >= 0.0;
        let cause = prediction.cause;
        let is_allowed = self.conditions.allow(cause);
        let is_suppressed = is_allowed && !self.backoff.admits(prediction);
        self.ledger.totals.suppressed_triggers += u64::from(is_suppressed);
        prediction.is_ignored = !is_allowed || is_suppressed;
        if let Some(container) = (prediction.container.as_mut()).filter(|it| it.mounts.is_empty()) {
            self.unbound.push((id, container.pid));
        }
    }

    fn count_trigger(&mut self, id: PredictionId) {
        let prediction = self.planner.registry.predictions.get(&id);
        if let Some(prediction) = prediction.filter(|it| !it.cause.is_early()) {
            (self.ledger.totals).count(prediction.program(), |account| account.triggers += 1);
        }
    }

    fn add_wants(
        &mut self,
        id: PredictionId,
        files: &[File],
        steps: &[Step],
        is_sample: bool,
        now_ns: i64,
    ) {
        let prediction = self.planner.registry.predictions.get(&id);
        let Some(prediction) = prediction.filter(|it| !it.is_ignored) else {
            return;
        };
        let steps = Steps {
            files,
            steps,
            is_sample,
        };
        for (device, wants) in
            steps.route(prediction, &self.devices, self.conditions.exclude.as_ref())
        {
            self.devices
                .queue(device)
                .add(id, prediction, wants, now_ns);
        }
    }
}
