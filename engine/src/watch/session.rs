//! When a rest ends and begins, and where each event goes.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::Duration;

use foldhash::HashSet;

use super::commands::Commands;
use super::control::{Control, Silence, WatchMode};
use super::launches::Launches;
use crate::event::{Event, Flags, Op};
use crate::plan::IndexedTable;
use crate::time::{after, since};
use crate::tuning::plan::LAUNCH_QUIET;
use crate::tuning::watch::{
    CACHED_QUIET, CHECK_DIVISOR, LINGER, MAX_HELD_EVENTS, MISSED_LAUNCH_WAIT, RECENT_EVENTS,
    STRAY_WAIT, WAKE_UP_COST,
};
use crate::{Engine, Name};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Resting,
    /// Attached, for what may be a stray miss. The events are held back.
    Checking,
    Recording,
}

/// The caller takes the three lists after each call.
#[derive(Debug)]
pub struct Watch {
    pub controls: Vec<Control>,
    /// Events that are not worth recording, but show processes begin and end. They come before `recorded`.
    pub unrecorded: Vec<Event>,
    pub recorded: Vec<Event>,
    mode: WatchMode,
    state: State,
    commands: Commands,
    launches: Launches,
    /// What has not been passed on yet. The engine has not seen the last `unplanned` of them.
    recent: VecDeque<Event>,
    unplanned: usize,
    /// Whether any events have been left out yet.
    has_gap: bool,
    attached_ns: i64,
    /// The probe stays until then, whatever else happens.
    stays_until_ns: i64,
    watched: Duration,
    /// What checks have cost besides the engine's own time, since the last charge.
    wake_up_time: Duration,
    /// Something has been fetched or learned since the credit was last restored.
    has_paid: bool,
    /// The table that it has been told of.
    table: Weak<IndexedTable>,
    /// The engine's figures when they were last acted on.
    fetched_bytes: u64,
    check_time: Duration,
    revision: u64,
}

impl Watch {
    /// The probe is attached at first, and stays for a moment, since a start is seldom alone.
    pub fn new(mode: WatchMode, now_ns: i64) -> Self {
        Self {
            controls: Vec::new(),
            unrecorded: Vec::new(),
            recorded: Vec::new(),
            mode,
            state: match mode {
                WatchMode::Auto => State::Checking,
                WatchMode::Always => State::Recording,
            },
            commands: Commands::default(),
            launches: Launches::default(),
            recent: VecDeque::new(),
            unplanned: 0,
            has_gap: false,
            attached_ns: now_ns,
            stays_until_ns: after(now_ns, CACHED_QUIET),
            watched: Duration::ZERO,
            wake_up_time: Duration::ZERO,
            has_paid: false,
            table: Weak::new(),
            fetched_bytes: 0,
            check_time: Duration::ZERO,
            revision: 0,
        }
    }

    /// Holds from the next [`Self::tick`] on.
    pub fn set_mode(&mut self, mode: WatchMode) {
        self.mode = mode;
    }

    pub fn is_resting(&self) -> bool {
        self.state == State::Resting
    }

    /// For how long the probe has been attached, in all.
    pub fn watched(&self, now_ns: i64) -> Duration {
        match self.state {
            State::Resting => self.watched,
            _ => self.watched + since(self.attached_ns, now_ns),
        }
    }

    /// To be called when [`Control::Attach`] has been carried out.
    pub fn attached(&mut self, now_ns: i64) {
        self.attached_ns = now_ns;
        self.stays_until_ns = self.stays_until_ns.max(after(now_ns, STRAY_WAIT));
        self.pass_on(marker(Op::Watch, now_ns));
    }

    pub fn observe<H: Clone>(&mut self, engine: &mut Engine<H>, event: Event, now_ns: i64) {
        if self.mode == WatchMode::Always && self.state == State::Recording && event.op != Op::Miss
        {
            engine.observe(&event, now_ns);
            return self.recorded.push(event);
        }
        let is_exec = event.op == Op::Exec && event.errno == 0;
        let is_unknown = is_exec
            && self
                .commands
                .is_unknown(&event.as_learned(), engine.table());
        let is_awaited = is_exec && engine.awaits(&event.as_learned().path);
        let has_waited = event.flags.contains(Flags::WAITED);
        let is_cold =
            event.op == Op::Miss || has_waited && matches!(event.op, Op::Launch | Op::Exec);
        if self.is_resting() {
            if !(is_unknown || is_awaited || is_cold) {
                return self.rest(engine, event, now_ns);
            }
            self.attach(engine, now_ns);
        }
        if event.op == Op::Miss {
            return self.record_miss(engine, event, now_ns);
        }
        // A launch is flagged only as the signal of a miss.
        let event = match event.op {
            Op::Launch => Event {
                flags: event.flags - Flags::WAITED,
                ..event
            },
            _ => event,
        };
        engine.observe(&event, now_ns);
        self.launches.observe(&event, is_unknown || is_awaited);
        self.pass_on(event);
        if is_unknown || is_awaited {
            self.record();
        }
    }

    /// Attaches or detaches as things stand. `is_needed` says that something else wants the probe.
    pub fn tick<H: Clone>(&mut self, engine: &mut Engine<H>, is_needed: bool, now_ns: i64) {
        let fetched_bytes = engine.fetched_bytes();
        let has_paid = std::mem::replace(&mut self.fetched_bytes, fetched_bytes) < fetched_bytes;
        let is_wanted = engine.has_fetching_episode() || self.mode == WatchMode::Always;
        if self.is_resting() && (is_needed || is_wanted) {
            self.attach(engine, now_ns);
        }
        for keys in self.launches.end(self.attached_ns, now_ns) {
            if self.commands.retry(keys) {
                self.stays_until_ns = after(now_ns, MISSED_LAUNCH_WAIT);
            }
        }
        self.launches.charge(has_paid, now_ns, &mut self.controls);
        let before = std::mem::replace(&mut self.check_time, engine.check_time());
        let checks =
            self.check_time.saturating_sub(before) + std::mem::take(&mut self.wake_up_time);
        self.has_paid |= has_paid;
        if self.is_resting() && !checks.is_zero() {
            self.controls.push(Control::Charge(checks * CHECK_DIVISOR));
        }
        if !self.is_resting() {
            let pays = self.launches.pay_until_ns().is_some_and(|it| it > now_ns) || is_wanted;
            if pays {
                self.record();
            }
            if pays || is_needed {
                self.stays_until_ns = self.stays_until_ns.max(after(now_ns, LINGER));
            } else if self.deadline_ns().is_some_and(|it| it <= now_ns) {
                self.detach(now_ns);
            }
        }
        if self.is_resting() {
            self.review(engine, now_ns);
        }
        while self.is_resting()
            && (self.recent.front()).is_some_and(|it| since(it.time_ns, now_ns) > LAUNCH_QUIET)
        {
            self.drop_oldest(engine, now_ns);
        }
    }

    /// When [`Self::tick`] should next be called if no event comes first.
    pub fn deadline_ns(&self) -> Option<i64> {
        let stray_ns = self.launches.stray_until_ns().unwrap_or(0);
        (!self.is_resting() && self.mode == WatchMode::Auto)
            .then(|| self.stays_until_ns.max(stray_ns))
    }

    /// Brings the probe up to date with the engine.
    fn review<H: Clone>(&mut self, engine: &Engine<H>, now_ns: i64) {
        if std::mem::replace(&mut self.revision, engine.revision()) != self.revision {
            (self.commands).review(|path| silence_of(engine, path), now_ns, &mut self.controls);
        }
        let table = Arc::downgrade(engine.table());
        if !std::mem::replace(&mut self.table, table).ptr_eq(&self.table) {
            let inodes = engine.table().files.iter().filter_map(|it| it.inode);
            self.controls.push(Control::Learned(inodes.collect()));
            self.has_paid = true;
        }
        if std::mem::take(&mut self.has_paid) {
            self.controls.push(Control::RestoreCredit);
        }
    }

    /// Takes an event that does not end the rest.
    fn rest<H: Clone>(&mut self, engine: &mut Engine<H>, event: Event, now_ns: i64) {
        let mut is_due_a_check = false;
        match event.op {
            Op::Exec => {
                let exec = event.as_learned();
                let silence = silence_of(engine, &exec.path);
                self.commands.silence(&exec, silence, &mut self.controls);
                // The probe woke us for it, if it reported the launch too.
                let latest = self.recent.iter().rev().take(4);
                let mut own = latest.filter(|it| it.pid == event.pid);
                is_due_a_check = own.next().is_some_and(|it| it.op == Op::Launch);
            }
            Op::Fork | Op::Exit | Op::Launch => {}
            Op::Lost => return engine.observe(&event, now_ns),
            _ => return,
        }
        self.recent.push_back(event);
        self.unplanned += 1;
        if is_due_a_check {
            self.wake_up_time += WAKE_UP_COST;
            self.catch_up(engine, now_ns);
        }
        if self.recent.len() > RECENT_EVENTS {
            self.drop_oldest(engine, now_ns);
        }
    }

    fn drop_oldest<H: Clone>(&mut self, engine: &mut Engine<H>, now_ns: i64) {
        let Some(event) = self.recent.pop_front() else {
            return;
        };
        if self.unplanned > self.recent.len() {
            self.unplanned -= 1;
            if event.op == Op::Exit {
                engine.observe(&event, now_ns);
                self.launches.observe(&event, false);
            }
        }
        self.unrecorded.push(event);
    }

    fn attach<H: Clone>(&mut self, engine: &mut Engine<H>, now_ns: i64) {
        self.controls.push(Control::Attach);
        (self.state, self.attached_ns) = (State::Checking, now_ns);
        self.catch_up(engine, now_ns);
    }

    /// Tells the engine of the launches that began during the rest and are still under way.
    fn catch_up<H: Clone>(&mut self, engine: &mut Engine<H>, now_ns: i64) {
        let first = self.recent.len() - std::mem::take(&mut self.unplanned);
        let mut ended = HashSet::default();
        let is_current = |event: &&Event| match event.op {
            Op::Exit => {
                ended.insert(event.pid);
                true
            }
            Op::Fork => !ended.remove(&event.pid),
            _ => !ended.contains(&event.pid) && since(event.time_ns, now_ns) <= LAUNCH_QUIET,
        };
        let current: Vec<&Event> = self
            .recent
            .range(first..)
            .rev()
            .filter(is_current)
            .collect();
        for event in current.into_iter().rev() {
            engine.observe(event, now_ns);
            self.launches.observe(event, false);
        }
    }

    fn detach(&mut self, now_ns: i64) {
        self.controls.push(Control::Detach);
        self.watched = self.watched(now_ns);
        if self.state == State::Recording {
            self.recorded.push(marker(Op::Rest, now_ns));
        }
        self.thin_out();
        self.state = State::Resting;
    }

    /// Leaves of the held events what a rest would have shown. What looked like a stray miss may
    /// prove to be the beginning of a slow burst.
    fn thin_out(&mut self) {
        self.has_gap = true;
        let has_waited = |event: &Event| event.flags.contains(Flags::WAITED);
        let waits = self.recent.iter().filter(|it| has_waited(it));
        let mut missed: HashSet<Name> = waits.map(|it| it.path.clone()).collect();
        let mut unopened = missed.clone();
        self.recent.retain(|it| match it.op {
            Op::Fork | Op::Launch | Op::Exec | Op::Exit => true,
            Op::Open => unopened.remove(&it.path),
            _ => has_waited(it) && missed.remove(&it.path),
        });
        let excess = self.recent.len().saturating_sub(RECENT_EVENTS);
        self.unrecorded.extend(self.recent.drain(..excess));
    }

    /// Passes on what has been held back, and all that follows.
    fn record(&mut self) {
        if std::mem::replace(&mut self.state, State::Recording) == State::Checking {
            let first_ns = self.recent.iter().map(|it| it.time_ns).min();
            // The gap may be in the trace already, but a trace may begin anywhere.
            let rest = first_ns
                .filter(|_| self.has_gap)
                .map(|it| marker(Op::Rest, it - 1));
            self.recorded
                .extend(rest.into_iter().chain(self.recent.drain(..)));
        }
    }

    fn pass_on(&mut self, event: Event) {
        let time_ns = event.time_ns;
        match self.state {
            State::Recording => self.recorded.push(event),
            _ => self.recent.push_back(event),
        }
        if self.recent.len() >= MAX_HELD_EVENTS {
            self.thin_out();
            self.recent.push_back(marker(Op::Watch, time_ns));
        }
    }

    /// A miss stands for what the probe would have reported: that the file is open, and the page.
    fn record_miss<H: Clone>(&mut self, engine: &mut Engine<H>, miss: Event, now_ns: i64) {
        let waited = Event {
            op: Op::Fault,
            flags: miss.flags | Flags::WAITED,
            ..miss.clone()
        };
        if miss.length == 0 || miss.flags.contains(Flags::DIRECTORY) {
            engine.record_wait(miss.pid, &miss.as_learned().path, now_ns);
            return self.launches.observe(&waited, false);
        }
        let open = Event {
            op: Op::Open,
            flags: miss.flags - Flags::WAITED,
            offset: 0,
            length: 0,
            ..miss
        };
        for event in [open, waited] {
            self.observe(engine, event, now_ns);
        }
    }
}

fn silence_of<H: Clone>(engine: &Engine<H>, program: &Name) -> Silence {
    match () {
        () if engine.awaits(program) => Silence::No,
        () if engine.table().launch_of(program).is_some() => Silence::UntilEviction,
        () => Silence::Always,
    }
}

fn marker(op: Op, time_ns: i64) -> Event {
    Event {
        op,
        time_ns,
        ..Event::default()
    }
}
