//! When a rest ends and begins, and where each event goes.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::Duration;

use foldhash::HashSet;

use super::commands::Commands;
use super::control::{Control, Silence, WatchMode};
use super::launches::{Launches, Need};
use crate::account::Owner;
use crate::event::{Event, Flags, Op};
use crate::plan::IndexedTable;
use crate::time::{after, since};
use crate::tuning::account::{PROBE_EVENT_S, PROBE_SHARE};
use crate::tuning::plan::LAUNCH_QUIET;
use crate::tuning::watch::{
    CACHED_QUIET, LINGER, MAX_HELD_EVENTS, MISSED_LAUNCH_WAIT, RECENT_EVENTS, STRAY_WAIT,
};
use crate::{Engine, Name, Source};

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
    /// The processor time since the last tick, and what [`Self::watched`] was then.
    spent_s: f64,
    charged: Duration,
    /// The table that it has been told of.
    table: Weak<IndexedTable>,
    /// The engine's, when it was last acted on.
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
            spent_s: 0.0,
            charged: Duration::ZERO,
            table: Weak::new(),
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

    /// Takes in processor time that the caller has spent on events.
    pub fn spend(&mut self, time: Duration) {
        self.spent_s += time.as_secs_f64();
    }

    /// Takes in the processor time of training on what was recorded last.
    pub fn spend_on_learning<H>(&mut self, engine: &mut Engine<H>, time: Duration, now_ns: i64) {
        engine.count_time(Source::Learning, time.as_secs_f64());
        (self.launches).charge_learning(engine, time.as_secs_f64(), now_ns);
    }

    pub fn observe<H: Clone>(&mut self, engine: &mut Engine<H>, event: Event, now_ns: i64) {
        self.spent_s += PROBE_EVENT_S;
        if self.mode == WatchMode::Always && self.state == State::Recording && event.op != Op::Miss
        {
            engine.observe(&event, now_ns);
            return self.recorded.push(event);
        }
        let is_exec = event.op == Op::Exec && event.errno == 0;
        let is_unknown = is_exec && (self.commands).is_unknown(&event.as_learned(), engine.table());
        let has_missed = event.op == Op::Miss
            || event.flags.contains(Flags::WAITED) && matches!(event.op, Op::Launch | Op::Exec);
        if self.is_resting() {
            // It will prove to be unknown, and attaching takes a while.
            let is_new = has_missed
                && event.op == Op::Launch
                && engine.table().launch_of(&event.as_learned().path).is_none();
            let is_awaited = is_exec && engine.awaited_s(&event.as_learned().path, now_ns) > 0.0;
            match () {
                () if is_unknown || is_new || is_awaited => self.attach(engine, now_ns),
                () if has_missed => self.catch_up(engine, now_ns),
                () => return self.rest(engine, event, now_ns),
            }
        }
        if event.op == Op::Miss {
            return self.record_miss(engine, event, now_ns);
        }
        self.follow(engine, event, is_unknown, now_ns);
        if is_unknown {
            self.record();
        }
    }

    /// Gives an event to the engine, and then passes it on.
    fn follow<H: Clone>(
        &mut self,
        engine: &mut Engine<H>,
        mut event: Event,
        is_unknown: bool,
        now_ns: i64,
    ) {
        let gain_s = engine.observe(&event, now_ns);
        (self.launches).observe(engine, &event, (is_unknown, gain_s), now_ns);
        // A launch is flagged only as the signal of a miss.
        if event.op == Op::Launch {
            event.flags -= Flags::WAITED;
        }
        self.pass_on(event);
    }

    /// Attaches or detaches as things stand. `is_needed` says that something else wants the probe.
    pub fn tick<H: Clone>(&mut self, engine: &mut Engine<H>, is_needed: bool, now_ns: i64) {
        let watched = self.watched(now_ns);
        let attached = watched.saturating_sub(std::mem::replace(&mut self.charged, watched));
        let spent_s = std::mem::take(&mut self.spent_s) + PROBE_SHARE * attached.as_secs_f64();
        engine.count_time(Source::Watching, spent_s);
        self.launches
            .charge(spent_s, self.state == State::Recording);
        for keys in self.launches.end(engine, self.attached_ns, now_ns) {
            if self.commands.retry(keys) {
                self.stays_until_ns = after(now_ns, MISSED_LAUNCH_WAIT);
            }
        }
        let need = (self.launches).review(engine, self.is_resting(), now_ns, &mut self.controls);
        let need = if self.mode == WatchMode::Always {
            Need::Recording
        } else {
            need
        };
        if self.is_resting() && (is_needed || need > Need::None) {
            self.attach(engine, now_ns);
        }
        if !self.is_resting() {
            if need == Need::Recording {
                self.record();
            }
            if need == Need::Recording || is_needed {
                self.stays_until_ns = self.stays_until_ns.max(after(now_ns, LINGER));
            } else if need == Need::None && self.stays_until_ns <= now_ns {
                self.detach(now_ns);
            }
        }
        engine.set_resting(self.is_resting());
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
        let needed_ns = self.launches.needed_until_ns();
        (!self.is_resting() && self.mode == WatchMode::Auto)
            .then(|| self.stays_until_ns.max(needed_ns))
    }

    /// Brings the probe up to date with the engine.
    fn review<H: Clone>(&mut self, engine: &Engine<H>, now_ns: i64) {
        if std::mem::replace(&mut self.revision, engine.revision()) != self.revision {
            (self.commands).review(
                |path, uid| silence_of(engine, path, uid, now_ns),
                now_ns,
                &mut self.controls,
            );
        }
        let table = Arc::downgrade(engine.table());
        if !std::mem::replace(&mut self.table, table).ptr_eq(&self.table) {
            let inodes = engine.table().files.iter().filter_map(|it| it.inode);
            self.controls.push(Control::Learned(inodes.collect()));
        }
    }

    /// Takes an event that does not end the rest.
    fn rest<H: Clone>(&mut self, engine: &mut Engine<H>, event: Event, now_ns: i64) {
        let mut woken_for = None;
        match event.op {
            Op::Exec => {
                let exec = event.as_learned();
                let silence = silence_of(engine, &exec.path, exec.uid, now_ns);
                self.commands.silence(&exec, silence, &mut self.controls);
                // The probe woke us for it, if it reported the launch too.
                let latest = self.recent.iter().rev().take(4);
                let mut own = latest.filter(|it| it.pid == event.pid);
                let has_woken = own.next().is_some_and(|it| it.op == Op::Launch);
                woken_for = has_woken.then(|| Owner::of(&exec.path, exec.uid));
            }
            Op::Fork | Op::Exit | Op::Launch => {}
            Op::Lost => {
                engine.observe(&event, now_ns);
                return;
            }
            _ => return,
        }
        self.recent.push_back(event);
        self.unplanned += 1;
        if let Some(owner) = woken_for {
            engine.record_wake_up(owner, now_ns);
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
                self.launches.observe(engine, &event, (false, 0.0), now_ns);
            }
        }
        self.unrecorded.push(event);
    }

    fn attach<H: Clone>(&mut self, engine: &mut Engine<H>, now_ns: i64) {
        self.controls.push(Control::Attach);
        (self.state, self.attached_ns) = (State::Checking, now_ns);
        engine.set_resting(false);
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
            self.launches.observe(engine, event, (false, 0.0), now_ns);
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
            engine.record_wait(&waited.as_learned(), now_ns);
            return self.launches.observe(engine, &waited, (false, 0.0), now_ns);
        }
        let open = Event {
            op: Op::Open,
            flags: miss.flags - Flags::WAITED,
            offset: 0,
            length: 0,
            ..miss
        };
        for event in [open, waited] {
            self.follow(engine, event, false, now_ns);
        }
    }
}

fn silence_of<H>(engine: &Engine<H>, program: &Name, uid: u32, now_ns: i64) -> Silence {
    let is_worth_checking = || engine.may_check(Owner::of(program, uid), now_ns);
    match () {
        () if engine.awaited_s(program, now_ns) > 0.0 => Silence::No,
        () if engine.table().launch_of(program).is_some() && is_worth_checking() => {
            Silence::UntilEviction
        }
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
