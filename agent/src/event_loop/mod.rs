//! The thread that turns events into work for the lanes. It never waits for a file system.

mod backoff;
mod dispatch;
mod doze;
mod lanes;
mod ledger;
mod remote;
mod stakes;
mod tally;

use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use collector::probe::{Probe, Wake};
use engine::event::{Comm, Event, Flags, Op};
use engine::planner::{Advice, Planner};
use engine::table::Table;
use rustix::event::{PollFd, PollFlags, Timespec};

use self::dispatch::Dispatcher;
pub use self::remote::{Command, Remote};
use crate::hints::Hints;
use crate::mounts::Watch;
use crate::{Battery, Settings, Status, Tap, lane, memory, power};

/// How soon the probe is read again: while a disk is at work, while an episode is under way,
/// while anything at all happens, and when nothing does. Launches wake the engine regardless.
const PACE_FETCHING: Duration = Duration::from_millis(1);
const PACE_FOLLOWING: Duration = Duration::from_millis(5);
const PACE_WATCHING: Duration = Duration::from_millis(20);
const PACE_IDLE: Duration = Duration::from_secs(5);
/// How old the readings of memory and battery may be while things happen.
const REFRESH: Duration = Duration::from_millis(250);
/// Replaced tables that are kept for the launches still under way.
const MAX_SUPERSEDED: usize = 2;
/// A launch cannot wait for the engine's turn on a busy machine; its work is brief.
const NICENESS: i32 = -5;
/// Beyond this many batches, the rest waits for the next round, after commands.
const MAX_BATCHES: usize = 64;

/// Relates the probe's timestamps to the monotonic clock.
#[derive(Clone, Copy, Debug)]
struct Now {
    ns: i64,
    instant: Instant,
}

impl Now {
    fn at(self, time_ns: i64) -> Instant {
        let ago = Duration::from_nanos(self.ns.saturating_sub(time_ns).max(0) as u64);
        self.instant.checked_sub(ago).unwrap_or(self.instant)
    }
}

struct Engine {
    probe: Probe,
    mounts: Watch,
    commands: mpsc::Receiver<Command>,
    bell: Arc<OwnedFd>,
    tap: Option<Tap>,
    planner: Planner,
    superseded: Vec<Planner>,
    dispatcher: Dispatcher,
    hints: Arc<Hints>,
    events: Vec<Event>,
    /// The probe holds more events than the last round took.
    backlog: bool,
    advice: Vec<Advice>,
    started: Instant,
    refreshed: Instant,
    /// When a program last waited for a device.
    waited: Instant,
    lost_events: u64,
}

pub fn start(
    probe: Probe,
    table: Table,
    settings: Settings,
    tap: Option<Tap>,
) -> io::Result<(Remote, JoinHandle<()>)> {
    let mut mounts = Watch::open()?;
    let dispatcher = Dispatcher::new(settings.clone(), mounts.read()?);
    let hints = Arc::new(Hints::new(dispatcher.commons(), probe.scope(), settings));
    let (remote, commands, bell) = Remote::new(Arc::clone(&hints))?;
    let started = Instant::now();
    let mut engine = Engine {
        probe,
        dispatcher,
        hints,
        mounts,
        commands,
        bell,
        tap,
        planner: Planner::new(Arc::new(table)),
        superseded: Vec::new(),
        events: Vec::new(),
        backlog: false,
        advice: Vec::new(),
        started,
        refreshed: started,
        waited: started,
        lost_events: 0,
    };
    engine.refresh(started);
    raise_descriptor_limit();
    memory::share_arenas();
    memory::return_freed();
    let thread = std::thread::Builder::new().name("forefetch-agent".into());
    Ok((remote, thread.spawn(move || engine.run())?))
}

/// Each lane may keep some hundred files open, and the usual soft limit is 1,024.
fn raise_descriptor_limit() {
    use rustix::process::{Resource, getrlimit, setrlimit};
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.current.max(limit.maximum.min(Some(16_384)));
    let _ = setrlimit(Resource::Nofile, limit);
}

impl Engine {
    fn run(mut self) {
        // On Linux this applies to the one thread, and to those that it starts.
        let _ = rustix::process::setpriority_process(None, NICENESS);
        let mut had_events = false;
        loop {
            let mounts_changed = self.wait(had_events);
            if mounts_changed {
                self.remount();
            }
            had_events = self.take_events();
            let now = self.now();
            self.advise(now, |planner, advice| planner.tick(now.ns, advice));
            self.superseded.retain(Planner::is_following);
            self.dispatcher.tend(now.instant);
            if now.instant.duration_since(self.refreshed) >= REFRESH {
                self.refresh(now.instant);
            }
            while let Ok(command) = self.commands.try_recv() {
                if !self.obey(command) {
                    return;
                }
            }
        }
    }

    fn now(&self) -> Now {
        Now {
            ns: self.probe.now_ns(),
            instant: Instant::now(),
        }
    }

    /// Sleeps until there is something to do. Returns whether the mounts have changed.
    fn wait(&mut self, had_events: bool) -> bool {
        let table = self.planner.table();
        // With nothing but rules, each open is a trigger for the very next one.
        let only_rules = table.episodes.is_empty() && !table.rules.is_empty();
        let is_cold = self.planner.is_following() && self.waited.elapsed() < REFRESH;
        let (pace, wake) = match () {
            () if self.dispatcher.is_busy() || is_cold => (PACE_FETCHING, Wake::Launches),
            () if had_events && self.hints.is_following() => (PACE_FETCHING, Wake::Launches),
            () if had_events && self.planner.is_following() => (PACE_FOLLOWING, Wake::Launches),
            () if had_events => (PACE_WATCHING, Wake::Launches),
            () => (PACE_IDLE, Wake::Any),
        };
        self.probe
            .set_wake(if only_rules { Wake::Any } else { wake });
        // An event that came before the probe was told to wake us would sleep as long as we do.
        let is_due = self.backlog || pace == PACE_IDLE && self.take_events();
        let pace = if is_due { Duration::ZERO } else { pace };
        let until = |deadline_ns: i64| {
            Duration::from_nanos(deadline_ns.saturating_sub(self.probe.now_ns()).max(0) as u64)
        };
        let pace = self
            .planner
            .deadline_ns()
            .map_or(pace, |deadline| until(deadline).min(pace));
        let wakes_at = self.dispatcher.deadline();
        let pace = wakes_at.map_or(pace, |at| {
            at.saturating_duration_since(Instant::now()).min(pace)
        });
        let mut sources = [
            PollFd::new(&self.mounts, PollFlags::PRI),
            PollFd::new(&self.bell, PollFlags::IN),
            PollFd::new(&self.probe, PollFlags::IN),
        ];
        let _interrupted =
            rustix::event::poll(&mut sources, Timespec::try_from(pace).ok().as_ref());
        if !sources[1].revents().is_empty() {
            let _ = rustix::io::read(&self.bell, &mut [0; 8]);
        }
        sources[0].revents().contains(PollFlags::PRI)
    }

    /// Returns whether there were any.
    fn take_events(&mut self) -> bool {
        let own_work = (std::process::id(), Comm::new(lane::THREAD_NAME.as_bytes()));
        let mut events = std::mem::take(&mut self.events);
        let mut any = false;
        for _ in 0..MAX_BATCHES {
            events.clear();
            self.backlog = self.probe.drain(&mut events);
            events.retain(|event| (event.ppid, event.comm) != own_work);
            if !events.is_empty() {
                any = true;
                self.handle(&events);
                self.hints.observe(&events);
                self.tap.iter_mut().for_each(|tap| tap(&events));
            }
            if !self.backlog {
                break;
            }
        }
        self.events = events;
        any
    }

    fn handle(&mut self, events: &[Event]) {
        let now = self.now();
        self.dispatcher.take_reports();
        for event in events {
            if event.flags.contains(Flags::WAITED) {
                self.waited = now.instant;
            }
            if event.op == Op::Lost {
                self.lost_events += event.length;
            }
            self.dispatcher.observe(event, now.at(event.time_ns));
            for planner in self.superseded.iter_mut().chain([&mut self.planner]) {
                planner.note(event, &mut self.advice);
                if !self.advice.is_empty() {
                    self.dispatcher
                        .apply(planner.table(), &mut self.advice, now.at(event.time_ns));
                }
            }
        }
        self.advise(now, Planner::flush);
    }

    fn advise(&mut self, now: Now, ask: impl Fn(&mut Planner, &mut Vec<Advice>)) {
        for planner in self.superseded.iter_mut().chain([&mut self.planner]) {
            ask(planner, &mut self.advice);
            self.dispatcher
                .apply(planner.table(), &mut self.advice, now.instant);
        }
    }

    fn remount(&mut self) {
        match self.mounts.read() {
            Ok(mounts) => {
                if self.dispatcher.set_mounts(mounts) {
                    self.advise(self.now(), Planner::drop_expectations);
                }
            }
            Err(error) => log::warn!("cannot read the list of mounts: {error}"),
        }
    }

    fn refresh(&mut self, now: Instant) {
        let heeds_battery = self.dispatcher.settings().on_battery != Battery::Full;
        let on_battery = heeds_battery && power::on_battery(Path::new("/sys/class/power_supply"));
        // Hints heed only the budget.
        let spare_bytes = match on_battery && self.dispatcher.settings().on_battery == Battery::Off
        {
            true => 0,
            false => memory::allowance(Path::new("/")),
        };
        self.dispatcher.refresh(spare_bytes, on_battery, now);
        self.refreshed = now;
    }

    /// Returns whether to go on.
    fn obey(&mut self, command: Command) -> bool {
        match command {
            Command::Table(planner, done) => drop(done.send(self.swap(*planner))),
            Command::Settings(settings) => {
                self.hints.set_settings(settings.clone());
                self.dispatcher.set_settings(settings);
                self.refresh(Instant::now());
            }
            Command::WarmUp => self.dispatcher.warm_up(self.planner.table()),
            Command::Status(reply) => drop(reply.send(self.status())),
            Command::Stop => {
                self.hints.stop();
                self.dispatcher.cancel_all();
                self.take_events();
                return false;
            }
        }
        true
    }

    /// Returns the planners that are done with, for another thread to free.
    fn swap(&mut self, mut planner: Planner) -> Vec<Planner> {
        planner.supersede(&mut self.planner);
        self.superseded
            .push(std::mem::replace(&mut self.planner, planner));
        self.dispatcher.forgive();
        let mut done: Vec<Planner> = self
            .superseded
            .extract_if(.., |old| !old.is_following())
            .collect();
        let keep = if self.planner.table().is_empty() {
            0
        } else {
            MAX_SUPERSEDED
        };
        for mut old in self
            .superseded
            .drain(..self.superseded.len().saturating_sub(keep))
        {
            old.tick(i64::MAX, &mut self.advice);
            self.dispatcher
                .apply(old.table(), &mut self.advice, Instant::now());
            done.push(old);
        }
        if keep == 0 {
            self.dispatcher.cancel_all();
        }
        done
    }

    fn status(&mut self) -> Status {
        Status {
            pid: std::process::id(),
            uptime_s: self.started.elapsed().as_secs_f64(),
            table: self.planner.table().as_ref().into(),
            lost_events: self.lost_events,
            hints: self.hints.account(),
            ..self.dispatcher.status()
        }
    }
}
