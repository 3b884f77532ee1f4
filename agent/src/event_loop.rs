//! The thread that feeds the engine with events and readings. It never waits for a file system.

use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use collector::probe::{Probe, Wake};
use engine::account::{Status, Stored};
use engine::event::{Comm, Event, Flags};
use engine::plan::IndexedTable;
use engine::table::Table;
use engine::time::since;
use engine::tuning::runtime::{
    BATCHES_PER_ROUND, DESCRIPTORS, EVENT_LOOP_NICENESS, EVENTS_PER_LOCK, POLL_FETCHING,
    POLL_FOLLOWING, POLL_IDLE, POLL_RESTING, POLL_WATCHING, READINGS_AGE,
};
use engine::watch::{Control, Watch};
use engine::{Battery, Conditions};
use fetch::device::Snapshot;
use fetch::mounts::MountTable;
use fetch::{container, memory, power, privileges, usage};
use rustix::event::{PollFd, PollFlags, Timespec};

use crate::hints::Hints;
use crate::pools::Pools;
use crate::remote::{Message, Origin, Remote};
use crate::settings::Settings;
use crate::shared::Shared;

/// Receives the events that are not worth recording, and then those that are, on the event loop's
/// thread. It must not block.
pub type Tap = Box<dyn FnMut(Vec<Event>, Vec<Event>) + Send>;

struct EventLoop {
    shared: Arc<Shared>,
    probe: Probe,
    watch: Watch,
    mount_table: MountTable,
    messages: mpsc::Receiver<Message>,
    waker: Arc<OwnedFd>,
    tap: Option<Tap>,
    settings: Settings,
    pools: Pools,
    hints: Arc<Hints>,
    events: Vec<Event>,
    /// The probe holds more events than the last round took.
    has_backlog: bool,
    has_pushed_table: bool,
    /// This thread's processor time that the watch has been told of.
    charged: Duration,
    refreshed: Instant,
    /// When a program last waited for a device.
    waited: Instant,
}

pub fn start(
    probe: Probe,
    (table, account): (Table, Stored),
    settings: Settings,
    tap: Option<Tap>,
) -> io::Result<(Remote, JoinHandle<()>)> {
    let shared = Arc::new(Shared::new(probe.now_ns()));
    (shared.engine()).set_table(Arc::new(IndexedTable::new(table)), probe.now_ns());
    shared.engine().restore_account(account);
    shared.gate.set_exclusion(settings.exclusion());
    shared.gate.set_lease_marks(probe.lease_marks());
    let hints = Arc::new(Hints::new(Arc::clone(&shared), probe.scope()));
    let (remote, messages, waker) = Remote::new(Arc::clone(&hints))?;
    let mut event_loop = EventLoop {
        watch: Watch::new(settings.watch, probe.now_ns()),
        probe,
        mount_table: MountTable::open()?,
        messages,
        waker,
        tap,
        settings,
        pools: Pools::new(Arc::clone(&shared)),
        hints,
        events: Vec::new(),
        has_backlog: false,
        has_pushed_table: false,
        charged: Duration::ZERO,
        refreshed: shared.started,
        waited: shared.started,
        shared,
    };
    event_loop.read_mounts()?;
    event_loop.refresh();
    raise_descriptor_limit();
    memory::share_arenas();
    collector::release_freed_memory();
    let thread = std::thread::Builder::new().name("forefetch-agent".into());
    Ok((remote, thread.spawn(move || event_loop.run())?))
}

fn raise_descriptor_limit() {
    use rustix::process::{Resource, getrlimit, setrlimit};
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.current.max(limit.maximum.min(Some(DESCRIPTORS)));
    let _ = setrlimit(Resource::Nofile, limit);
}

impl EventLoop {
    fn run(mut self) {
        // On Linux this applies to the one thread, and to those that it starts.
        if let Err(error) = rustix::process::setpriority_process(None, EVENT_LOOP_NICENESS) {
            log::warn!(
                "cannot take priority {EVENT_LOOP_NICENESS}: {error}; on a busy machine prefetching will start late"
            );
        }
        privileges::keep(privileges::FETCHING);
        let mut had_events = false;
        loop {
            if self.wait(had_events) {
                self.follow_mounts();
            }
            // A pause that has ended must not cost the launch that ends a rest.
            if self.refreshed.elapsed() >= READINGS_AGE && self.shared.engine().is_paused() {
                self.refresh();
            }
            had_events = self.take_events();
            self.tick(false);
            let is_idle = self.watch.is_resting() && self.refreshed.elapsed() < POLL_RESTING;
            if self.refreshed.elapsed() >= READINGS_AGE && !is_idle {
                self.refresh();
            }
            while let Ok(message) = self.messages.try_recv() {
                if !self.receive(message) {
                    return;
                }
            }
        }
    }

    /// Sleeps until there is something to do. Returns whether the mounts have changed.
    fn wait(&mut self, had_events: bool) -> bool {
        let engine = self.shared.engine();
        let (table, now_ns) = (engine.table(), self.shared.now_ns());
        // With nothing but rules, each open is a trigger for the very next one.
        let only_rules = table.episodes.is_empty() && !table.rules.is_empty();
        let is_cold = engine.is_following() && self.waited.elapsed() < READINGS_AGE;
        let (interval, wake) = match () {
            () if engine.is_fetching(now_ns) => (POLL_FETCHING, Wake::Launches),
            () if self.watch.is_resting() => (POLL_RESTING, Wake::Launches),
            () if is_cold => (POLL_FETCHING, Wake::Launches),
            () if had_events && self.hints.is_following() => (POLL_FETCHING, Wake::Launches),
            () if had_events && engine.is_following() => (POLL_FOLLOWING, Wake::Launches),
            () if had_events => (POLL_WATCHING, Wake::Launches),
            () => (POLL_IDLE, Wake::Any),
        };
        let deadlines = engine
            .deadline_ns()
            .into_iter()
            .chain(self.watch.deadline_ns());
        let until_deadline = deadlines.min().map(|it| since(now_ns, it));
        drop(engine);
        self.probe
            .set_wake(if only_rules { Wake::Any } else { wake });
        // An event that came before the probe was told to wake us would sleep as long as we do.
        let timeout = match self.has_backlog || interval == POLL_IDLE && self.take_events() {
            true => Duration::ZERO,
            false => until_deadline.map_or(interval, |it| it.min(interval)),
        };
        let mut sources = [
            PollFd::new(&self.mount_table, PollFlags::PRI),
            PollFd::new(&self.waker, PollFlags::IN),
            PollFd::new(&self.probe, PollFlags::IN),
        ];
        let _interrupted =
            rustix::event::poll(&mut sources, Timespec::try_from(timeout).ok().as_ref());
        if !sources[1].revents().is_empty() {
            let _ = rustix::io::read(&self.waker, &mut [0; 8]);
        }
        sources[0].revents().contains(PollFlags::PRI)
    }

    /// Returns whether there were any.
    fn take_events(&mut self) -> bool {
        let own_work = (std::process::id(), Comm::new(fetch::WORKER_NAME.as_bytes()));
        let mut events = std::mem::take(&mut self.events);
        let mut any = false;
        for _ in 0..BATCHES_PER_ROUND {
            self.has_backlog = self.probe.drain(&mut events);
            self.shared.set_clock(self.probe.now_ns());
            events.retain(|event| (event.ppid, event.comm) != own_work);
            if !events.is_empty() {
                any = true;
                self.hints.observe(&events);
                self.observe(&mut events);
            }
            if !self.has_backlog {
                break;
            }
        }
        self.events = events;
        any
    }

    /// Leaves `events` empty.
    fn observe(&mut self, events: &mut Vec<Event>) {
        if events.iter().any(|it| it.flags.contains(Flags::WAITED)) {
            self.waited = Instant::now();
        }
        let mut events = events.drain(..);
        while events.len() > 0 {
            let (mut engine, now_ns) = (self.shared.engine(), self.shared.now_ns());
            for event in events.by_ref().take(EVENTS_PER_LOCK) {
                self.watch.observe(&mut engine, event, now_ns);
            }
            drop(engine);
            self.bind_containers();
            self.pools.wake();
            self.control_probe();
        }
        self.pass_on();
    }

    fn tick(&mut self, needs_probe: bool) {
        let needs_probe = needs_probe || self.hints.is_following();
        let readers = self.shared.engine().without_room();
        for pid in readers {
            let bytes = memory::spare_for(Path::new("/"), pid).unwrap_or(0);
            self.shared.engine().set_room(pid, bytes);
        }
        let time = usage::thread_time();
        (self.watch).spend(time.saturating_sub(std::mem::replace(&mut self.charged, time)));
        let (mut engine, now_ns) = (self.shared.engine(), self.shared.now_ns());
        engine.tick(now_ns);
        let needs_probe = needs_probe || engine.is_streaming(now_ns);
        self.watch.tick(&mut engine, needs_probe, now_ns);
        drop(engine);
        self.bind_containers();
        self.pools.wake();
        self.control_probe();
        self.pass_on();
    }

    fn bind_containers(&self) {
        let unbound = self.shared.engine().take_unbound();
        for (id, pid) in unbound {
            // A process that has ended needs nothing.
            if let Ok(mounts) = container::mounts(pid, &self.shared.gate.snapshot()) {
                (self.shared.engine()).set_container_mounts(id, mounts, self.shared.now_ns());
            }
        }
    }

    /// Attaching may wait for the kernel, so the workers are woken first.
    fn control_probe(&mut self) {
        for control in std::mem::take(&mut self.watch.controls) {
            self.probe.control(&control);
            if control == Control::Attach {
                self.watch.attached(self.shared.now_ns());
            }
        }
    }

    fn pass_on(&mut self) {
        let Watch {
            unrecorded,
            recorded,
            ..
        } = &mut self.watch;
        if let Some(tap) = &mut self.tap {
            // The copies are no larger than their events, which is what a recorder charges for.
            tap(unrecorded.split_off(0), recorded.split_off(0));
        }
        unrecorded.clear();
        recorded.clear();
    }

    fn follow_mounts(&mut self) {
        if let Err(error) = self.read_mounts() {
            log::warn!("cannot read the list of mounts: {error}");
        }
    }

    fn read_mounts(&mut self) -> io::Result<()> {
        let (mounts, before) = (self.mount_table.read()?, self.shared.gate.snapshot());
        let snapshot = Snapshot::new(mounts, &self.settings.profiles, &before);
        let mounts = snapshot.for_engine();
        self.shared.gate.set_snapshot(snapshot);
        self.shared
            .engine()
            .set_mounts(mounts, self.shared.now_ns());
        self.pools.follow_mounts();
        Ok(())
    }

    /// Takes new readings of the machine.
    fn refresh(&mut self) {
        let on_battery = |&policy: &Battery| {
            policy != Battery::Full && power::on_battery(Path::new("/sys/class/power_supply"))
        };
        let conditions = Conditions {
            memory_budget: self.settings.memory_budget,
            anticipate: self.settings.anticipate,
            holds_back: self.settings.hold_back,
            without: self.settings.without.clone(),
            exclude: self.settings.exclusion(),
            battery: Some(self.settings.on_battery).filter(on_battery),
            is_under_pressure: memory::is_under_pressure(Path::new("/")),
            spare_bytes: memory::spare_bytes(Path::new("/")),
        };
        self.shared.engine().set_conditions(conditions);
        self.pools.watch_disks();
        self.pools.wake();
        self.refreshed = Instant::now();
    }

    /// Returns whether to go on.
    fn receive(&mut self, message: Message) -> bool {
        let now_ns = self.shared.now_ns();
        match message {
            Message::Table(table, Origin::Trained, reply) if self.has_pushed_table => {
                let _has_gone = reply.send(table);
            }
            Message::Table(table, origin, reply) => {
                self.has_pushed_table = origin == Origin::Pushed;
                let old = self.shared.engine().set_table(table, now_ns);
                let _has_gone = reply.send(old);
            }
            Message::Settings(settings) => {
                self.has_pushed_table = false;
                self.watch.set_mode(settings.watch);
                self.shared.gate.set_exclusion(settings.exclusion());
                self.settings = settings;
                self.follow_mounts();
                self.refresh();
            }
            Message::Call(work) => work(&mut self.shared.engine(), now_ns),
            Message::Trained(time) => {
                self.watch
                    .spend_on_learning(&mut self.shared.engine(), time, now_ns)
            }
            Message::Watch(reply) => {
                self.take_events();
                self.tick(true);
                let _has_gone = reply.send(());
            }
            Message::Status(reply) => drop(reply.send(self.status())),
            Message::Stop => {
                self.hints.stop();
                self.shared.engine().set_table(Arc::default(), now_ns);
                self.probe.count_skipped();
                self.take_events();
                return false;
            }
        }
        self.tick(false);
        true
    }

    fn status(&self) -> Status {
        let status = self.shared.engine().status(self.shared.now_ns());
        let asleep = self.pools.waits_for_disk.then(|| "a disk is asleep".into());
        Status {
            paused: status.paused.or(asleep),
            pid: std::process::id(),
            uptime_s: self.shared.started.elapsed().as_secs_f64(),
            watching: !self.watch.is_resting(),
            watched_s: self.watch.watched(self.shared.now_ns()).as_secs_f64(),
            cpu_s: usage::process_time().as_secs_f64(),
            resident_bytes: usage::resident_bytes(),
            hints: self.hints.account(),
            ..status
        }
    }
}
