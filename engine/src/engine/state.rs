//! What the engine holds, and where events, readings and completions go.

use std::sync::Arc;

use crate::account::{Ledger, REPORTED_PROGRAMS, Status, Stored, Wait};
use crate::budget::Budget;
use crate::conditions::Conditions;
use crate::devices::Devices;
use crate::event::{Event, Flags, Op};
use crate::layout::Layout;
use crate::mount::Mount;
use crate::plan::{Advice, IndexedTable, Planner};
use crate::schedule::{Command, Completion, DeviceId, PredictionId, Report, Ticket};
use crate::tuning::memory::AHEAD_DIVISOR;
use crate::{Name, Source};

/// The prefetcher of one host. `H` is the executor's handle of an open file.
pub struct Engine<H> {
    pub(super) planner: Planner,
    pub(super) devices: Devices<H>,
    pub(super) ledger: Ledger,
    budget: Arc<Budget>,
    pub(super) conditions: Conditions,
    /// Changes with the table, and when a follower becomes worth watching for or ends.
    pub(super) revision: u64,
    /// Predictions whose containers' mounts are still to be read, each with a process in it.
    pub(super) unbound: Vec<(PredictionId, u32)>,
    /// What readahead has asked for meanwhile. An episode asks again by itself.
    pub(super) deferred: Vec<(PredictionId, Advice)>,
}

impl<H: Clone> Engine<H> {
    /// It fetches nothing until it has a table, mounts and conditions.
    pub fn new(processors: usize) -> Self {
        let budget = Budget::new(0, None);
        Self {
            planner: Planner::default(),
            devices: Devices::new(Arc::clone(&budget), processors),
            ledger: Ledger::default(),
            budget,
            conditions: Conditions::default(),
            revision: 0,
            unbound: Vec::new(),
            deferred: Vec::new(),
        }
    }

    /// The memory for prefetched pages, which streams of hints share.
    pub fn budget(&self) -> &Arc<Budget> {
        &self.budget
    }

    /// Returns the old table, which may take a while to free. Launches under way finish with the
    /// table that they began with, unless the new one is empty.
    pub fn set_table(&mut self, table: Arc<IndexedTable>, now_ns: i64) -> Arc<IndexedTable> {
        self.revision += 1;
        let old = self.planner.set_table(table);
        self.take_advice(now_ns);
        old
    }

    pub fn set_layout(&mut self, layout: Arc<Layout>) {
        self.devices.layout = layout;
    }

    /// The files that the status shows as fetched last.
    pub fn recent_files(&self) -> Vec<Name> {
        self.ledger.totals.recent_files().cloned().collect()
    }

    /// Takes the files `names`, and the programs among them, out of the status. The account names
    /// programs and mounts in ways of its own, so it starts afresh.
    pub fn forget(&mut self, names: &[Name]) {
        self.ledger.totals.forget(names);
        self.ledger.restore(Stored::default());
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
        let deferred: Vec<_> = self.deferred.extract_if(.., |it| it.0 == id).collect();
        self.take_advice(now_ns);
        deferred
            .into_iter()
            .for_each(|it| self.follow(it.1, now_ns));
    }

    /// Takes the next event, and acts on what is urgent. [`Self::tick`] does the rest. Returns the
    /// waiting that the event was saved.
    pub fn observe(&mut self, event: &Event, now_ns: i64) -> f64 {
        let event = &*event.as_learned();
        if event.op == Op::Lost {
            self.ledger.totals.lost_events += event.length;
        }
        let value_s =
            |requests| (self.devices.queue_of(&event.path)).map_or(0.0, |it| it.value_s(requests));
        let saved_s = self.ledger.observe(event, value_s);
        let wait = (saved_s.is_some() || event.waited_s() > 0.0).then(|| Wait {
            saved_s: saved_s.unwrap_or(0.0),
            is_aided: saved_s.is_some() || self.is_busy(event),
            latency_s: self.devices.latency_s(&event.path),
        });
        self.ledger.trials.observe(event, wait);
        self.planner.observe(event);
        self.take_advice(now_ns);
        if event.flags.contains(Flags::WAITED) {
            self.record_wait(event, now_ns);
        }
        saved_s.unwrap_or(0.0)
    }

    fn is_busy(&mut self, event: &Event) -> bool {
        (self.devices.queue_of(&event.path)).is_some_and(|it| it.load() > 0)
    }

    /// Takes in that a process has had to wait for the device of the event's path.
    pub fn record_wait(&mut self, event: &Event, now_ns: i64) {
        let (is_busy, wait_s) = (self.is_busy(event), self.wait_s(event));
        self.planner.record_wait(event.pid, wait_s, is_busy, now_ns);
        for id in self.planner.predictions_for(event.pid) {
            let was_foreseen = self
                .planner
                .prediction(id)
                .is_some_and(|it| it.has_foreseen(&event.path));
            (self.ledger).record_wait(id, wait_s, event.op, was_foreseen);
        }
        self.take_advice(now_ns);
        let neighbour = (!self.fetches_for(event.pid)).then_some(event.pid);
        if let Some(queue) = self.devices.queue_of(&event.path) {
            queue.record_wait(neighbour, now_ns);
        }
    }

    /// Whether any prediction is at work for the process `pid`.
    fn fetches_for(&self, pid: u32) -> bool {
        self.planner.predictions_for(pid).any(|id| {
            let is_held = self
                .planner
                .prediction(id)
                .is_none_or(|it| it.policy().depth == 0);
            !is_held && self.ledger.position(id).is_some()
        })
    }

    /// Acts on the events so far, and on the passing of time.
    pub fn tick(&mut self, now_ns: i64) {
        self.free_budget();
        self.ledger.trials.tick(now_ns);
        self.planner.tick(now_ns);
        self.take_advice(now_ns);
        self.ledger.record_watch(!self.is_resting(), now_ns);
        let neighbours = self.devices.queues.values().filter_map(|it| it.neighbour);
        // A program waits for its own file before its episode begins.
        let helped: Vec<u32> = neighbours
            .map(|it| it.0)
            .filter(|&it| self.fetches_for(it))
            .collect();
        for queue in self.devices.queues.values_mut() {
            queue.neighbour.take_if(|(pid, _)| helped.contains(pid));
            queue.update(now_ns);
            (self.ledger.totals).correct_saving(queue.estimator.revalue_s());
        }
    }

    /// When [`Self::tick`] should next be called if no event comes first.
    pub fn deadline_ns(&self) -> Option<i64> {
        let queues = self.devices.queues.values();
        (queues.filter_map(|queue| queue.deadline_ns()))
            .chain(self.planner.deadline_ns())
            .min()
    }

    /// The devices that have been given work so far.
    pub fn devices(&self) -> impl Iterator<Item = DeviceId> {
        self.devices.queues.keys().copied()
    }

    pub fn has_command(&mut self, device: DeviceId, now_ns: i64) -> bool {
        let queue = self.devices.queues.get_mut(&device);
        queue.is_some_and(|queue| queue.has_command(now_ns))
    }

    /// What to do next on `device`, unless it has enough in flight or there is nothing.
    pub fn next_command(&mut self, device: DeviceId, now_ns: i64) -> Option<Command<H>> {
        (self.devices.queues.get_mut(&device)?).next_command(now_ns)
    }

    /// More to read of the file `path`, for the worker that has it open.
    pub fn next_read_of(
        &mut self,
        device: DeviceId,
        path: &Name,
        now_ns: i64,
    ) -> Option<Command<H>> {
        (self.devices.queues.get_mut(&device)?).next_read_of(path, now_ns)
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
        let (reports, cost) = (queue.complete(ticket, completion), queue.cost());
        for report in reports {
            match report {
                Report::Resized(id, path, size) => self.planner.record_size(id, &path, size),
                Report::OldCopy(id) => self.planner.distrust_inodes(id),
                Report::Answered(id, answer) => self.planner.add_answer(id, answer, now_ns),
                Report::Checked(id, check) => {
                    let was_awaited = self.is_awaited(id, now_ns);
                    self.ledger.record(report, (device, &cost), ticket, now_ns);
                    self.revision += u64::from(self.is_awaited(id, now_ns) != was_awaited);
                    self.planner.record_check(id, check);
                }
                _ => self.ledger.record(report, (device, &cost), ticket, now_ns),
            }
        }
        self.take_advice(now_ns);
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
        queues.any(|queue| queue.is_moving(now_ns))
    }

    /// The process, the time and the hints are for the caller to fill in.
    pub fn status(&self, now_ns: i64) -> Status {
        let mut restrictions = self.ledger.book.restrictions(now_ns);
        restrictions.truncate(REPORTED_PROGRAMS);
        let queues = self.devices.queues.values();
        Status {
            table: (&***self.table()).into(),
            budget_bytes: self.budget.limit(),
            queued: queues.map(|it| it.load() as u64).sum(),
            paused: self.conditions.pause().map(str::to_owned),
            restrictions,
            held_back_launches: self.ledger.trials.held_back,
            ..self.ledger.totals.status()
        }
    }

    /// What has been learned of costs and gains.
    pub fn stored_account(&self) -> Stored {
        self.ledger.stored()
    }

    /// Whether a source has begun or ceased to pay, or has been stopped, since the last call.
    pub fn take_account_news(&mut self) -> bool {
        std::mem::take(&mut self.ledger.book.has_news)
    }

    pub fn restore_account(&mut self, stored: Stored) {
        self.ledger.restore(stored);
    }

    /// What a program has passed over gives way to what it needs next. And a launch under way
    /// needs the budget more than one that may never come.
    fn free_budget(&mut self) {
        let refused: Vec<_> = self
            .devices
            .queues
            .values()
            .flat_map(|it| it.refused())
            .collect();
        // A scan is refused by its own window, and a follower by half of the budget.
        let is_full = (refused.iter()).any(|(_, it)| it.window_bytes.is_none() && !it.is_early);
        (self.ledger).write_off_passed(|id| is_full || refused.iter().any(|it| it.0 == id));
        let is_episode = |id| {
            self.planner
                .prediction(id)
                .is_some_and(|it| it.source.is_episode())
        };
        if refused.iter().any(|it| is_episode(it.0)) {
            self.give_up_follower();
        }
    }

    /// Gives up on the oldest follower that has pages pending and has not started.
    fn give_up_follower(&mut self) {
        let all = || self.planner.predictions();
        let waiting = all().filter(|&(id, follower)| {
            follower.source == Source::Followers
                && self
                    .ledger
                    .position(id)
                    .is_some_and(|it| it.fetched_bytes > it.used_bytes)
                && !all().any(|(_, it)| it.source.is_episode() && it.trigger == follower.trigger)
        });
        if let Some(id) = waiting.map(|(id, _)| id).min() {
            self.planner.end(id);
        }
    }
}
