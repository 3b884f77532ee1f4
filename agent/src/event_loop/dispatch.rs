//! Carries the planner's advice out, as far as settings, power and past results allow.

use std::sync::Arc;
use std::time::Instant;

use engine::event::{Event, Flags};
use engine::planner::{Advice, Cause, RunId, Want};
use engine::table::Table;

use super::backoff::Backoff;
use super::doze::Dozing;
use super::lanes::Lanes;
use super::ledger::Ledger;
use super::stakes::{self, Key, Stake, Stakes};
use crate::lane::{Chill, Job};
use crate::mounts::Mounts;
use crate::{Battery, Settings, Status, lock};

/// The planner numbers its runs from 1.
const STARTUP_RUN: RunId = RunId(0);

pub struct Dispatcher {
    settings: Settings,
    lanes: Lanes,
    stakes: Stakes,
    ledger: Ledger,
    backoff: Backoff,
    dozing: Dozing,
    on_battery: bool,
    /// Early work gives way to programs that wait for the device, until then.
    yielding_until: Option<Instant>,
}

impl Dispatcher {
    pub fn new(settings: Settings, mounts: Arc<Mounts>) -> Self {
        Self {
            settings,
            lanes: Lanes::new(mounts),
            stakes: Stakes::new(),
            ledger: Ledger::default(),
            backoff: Backoff::default(),
            dozing: Dozing::default(),
            on_battery: false,
            yielding_until: None,
        }
    }

    pub fn commons(&self) -> Arc<crate::lane::Commons> {
        Arc::clone(self.lanes.commons())
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn set_settings(&mut self, settings: Settings) {
        self.settings = settings;
    }

    /// Returns whether a file system that has been fetched from has gone.
    pub fn set_mounts(&mut self, mounts: Arc<Mounts>) -> bool {
        self.lanes.set_mounts(mounts)
    }

    /// A new table is not to blame for the old one's guesses.
    pub fn forgive(&mut self) {
        self.backoff = Backoff::default();
    }

    /// Whether work is under way, or about to resume.
    pub fn is_busy(&self) -> bool {
        self.yielding_until.is_some() || self.lanes.is_busy()
    }

    /// When [`Self::tend`] should be called at the latest.
    pub fn deadline(&self) -> Option<Instant> {
        self.dozing.deadline()
    }

    /// Empties `advice`, which `table`'s planner gave for what happened at the time `at`.
    pub fn apply(&mut self, table: &Table, advice: &mut Vec<Advice>, at: Instant) {
        if advice.is_empty() {
            return;
        }
        let mut changed = false;
        for advice in advice.drain(..) {
            match advice {
                Advice::Begin(run, cause) => self.begin(table, (run, cause), at),
                Advice::Fetch(want) => self.fetch(table, &want, at),
                Advice::Hold(run) | Advice::Resume(run) => {
                    for (_, stake) in self.stakes.range_mut(stakes::of_run(run)) {
                        stake.held = matches!(advice, Advice::Hold(_));
                        changed |= stake.origin.set_held(stake.held);
                    }
                }
                Advice::Confirm(run) => {
                    self.stakes
                        .range(stakes::of_run(run))
                        .for_each(|(_, stake)| stake.origin.confirm());
                    self.lanes.nudge();
                }
                Advice::Cancel(run) => {
                    self.stakes
                        .range(stakes::of_run(run))
                        .for_each(|(_, stake)| stake.origin.cancel());
                    changed = true;
                }
                Advice::End(run) => {
                    self.take_reports();
                    let ended: Vec<(Key, Stake)> = self
                        .stakes
                        .extract_if(stakes::of_run(run), |_, _| true)
                        .collect();
                    self.settle(ended);
                }
                _ => {}
            }
        }
        if changed {
            self.lanes.review();
        }
        self.lanes.send(Instant::now());
    }

    pub fn warm_up(&mut self, table: &Table) {
        let want = |step: &_| {
            Advice::Fetch(Want {
                run: STARTUP_RUN,
                cause: Cause::Startup,
                step: Clone::clone(step),
            })
        };
        self.apply(
            table,
            &mut table.startup.iter().map(want).collect(),
            Instant::now(),
        );
    }

    pub fn cancel_all(&mut self) {
        self.stakes.values().for_each(|stake| stake.origin.cancel());
        self.lanes.review();
    }

    /// Must come before the events that may have used the reported pages.
    pub fn take_reports(&mut self) {
        let reports = std::mem::take(&mut *lock(&self.lanes.commons().reports));
        reports
            .into_iter()
            .for_each(|report| self.ledger.book(report, &mut self.stakes));
    }

    pub fn observe(&mut self, event: &Event, at: Instant) {
        self.dozing.note_event(at);
        let latency_s = || {
            self.lanes
                .traffic(&event.path)
                .map_or(0.0, |it| it.latency.as_secs_f64())
        };
        let was_served = self.ledger.observe(event, at, &mut self.stakes, latency_s);
        if !event.flags.contains(Flags::WAITED) {
            return;
        }
        let Some(traffic) = self.lanes.traffic(&event.path) else {
            return;
        };
        if self.dozing.wake_all() {
            self.lanes.review();
        }
        if traffic.is_busy && !was_served {
            // Without the agent, this read would have had the device to itself.
            let queued_s =
                (event.latency_ns as f64 * 1e-9 - traffic.latency.as_secs_f64()).max(0.0);
            self.ledger
                .tally
                .count(event.comm, |account| account.saved_s -= queued_s);
        }
        if traffic.has_early_work
            && self
                .yielding_until
                .replace(Instant::now() + traffic.lull())
                .is_none()
        {
            self.hold_early(true);
        }
    }

    /// Lets work go on that was waiting for a lull, for memory or for a disk to wake.
    pub fn tend(&mut self, now: Instant) {
        self.take_reports();
        if self.yielding_until.take_if(|until| *until <= now).is_some() {
            self.hold_early(false);
        }
        if self.dozing.wake_due(now) {
            self.lanes.review();
        }
        self.lanes.send(now);
    }

    /// Takes new readings of the machine, and gives up on guesses that have stood too long.
    pub fn refresh(&mut self, spare_bytes: u64, on_battery: bool, now: Instant) {
        self.on_battery = on_battery;
        self.lanes.refresh(
            self.settings
                .memory_budget
                .unwrap_or(u64::MAX)
                .min(spare_bytes),
            now,
        );
        let expired: Vec<(Key, Stake)> = self
            .stakes
            .extract_if(.., |_, stake| stake.has_expired(now))
            .collect();
        if !expired.is_empty() {
            self.settle(expired);
            self.lanes.review();
        }
    }

    pub fn status(&mut self) -> Status {
        let queued = self.lanes.load() as u64;
        self.take_reports();
        let budget_bytes = self.lanes.commons().budget.limit();
        let paused = match () {
            () if self.on_battery && self.settings.on_battery == Battery::Off => Some("on battery"),
            () if self.settings.memory_budget == Some(0) => Some("the memory budget is 0"),
            () if budget_bytes == 0 => Some("memory is short"),
            () => None,
        };
        Status {
            budget_bytes,
            queued,
            paused: paused.map(str::to_owned),
            ..self.ledger.tally.status()
        }
    }

    fn begin(&mut self, table: &Table, key: Key, at: Instant) {
        let mut stake = Stake::new(table, key, at);
        let is_early = key.1.is_early();
        let on_battery = match self.settings.on_battery {
            Battery::Full => false,
            Battery::Launches => self.on_battery && is_early,
            Battery::Off => self.on_battery,
        };
        let unwanted = matches!(key.1, Cause::Follower(_)) && !self.settings.anticipate;
        stake.ignored = on_battery || unwanted || self.lanes.commons().budget.limit() == 0;
        if !stake.ignored && !self.backoff.admits(&stake.trigger, is_early) {
            stake.ignored = true;
            self.ledger.tally.suppressed_triggers += 1;
        }
        if !is_early {
            self.ledger
                .tally
                .count(stake.program, |account| account.triggers += 1);
        }
        stake
            .origin
            .set_held(is_early && self.yielding_until.is_some());
        if matches!(key.1, Cause::Episode(_)) {
            self.dozing.add(&stake.origin);
        } else {
            stake.origin.feel(Chill::Data);
        }
        // A rule that fires again adds to its earlier stake.
        self.stakes.entry(key).or_insert(stake);
    }

    fn fetch(&mut self, table: &Table, want: &Want, at: Instant) {
        let key = (want.run, want.cause);
        if !self.stakes.contains_key(&key) {
            self.begin(table, key, at);
        }
        let file = table.file(want.step.file);
        let Some(stake) = self.stakes.get_mut(&key).filter(|stake| !stake.ignored) else {
            return;
        };
        if self.settings.exclude.is_empty() || !self.settings.exclude.is_match(file.path.as_path())
        {
            let mut job = Job::new(stake.live_origin(), file.clone(), &want.step);
            job.certain = matches!(want.cause, Cause::Episode(_)) && file.path == stake.trigger;
            self.lanes.add(job, &self.settings.profiles);
        }
    }

    fn settle(&mut self, stakes: Vec<(Key, Stake)>) {
        for (key, stake) in stakes {
            stake.origin.cancel();
            self.ledger.write_off(key, &stake);
            self.backoff.settle(
                &stake.trigger,
                key.1.is_early(),
                stake.fetched_bytes,
                stake.used_bytes,
            );
        }
    }

    fn hold_early(&mut self, held: bool) {
        for (_, stake) in self.stakes.iter().filter(|(key, _)| key.1.is_early()) {
            stake.origin.set_held(held);
        }
        self.lanes.review();
    }
}
