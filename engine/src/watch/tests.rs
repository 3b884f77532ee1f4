use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use super::{Control, Silence, Watch, WatchMode};
use crate::event::{Event, ExecKeys, Flags, Op};
use crate::learn::Learner;
use crate::plan::IndexedTable;
use crate::table::Builder;
use crate::tuning::watch::{
    LINGER, MAX_BURST_WORTH_S, MAX_HELD_EVENTS, NEW_COMMANDS, STRAY_WAIT, WATCHED_LAUNCHES,
};
use crate::{Engine, Name};

/// A watch with a probe that does as it is told, and a learner for what it records.
struct Host {
    watch: Watch,
    engine: Engine<()>,
    learner: Learner,
    now_ns: i64,
    last_pid: u32,
    is_attached: bool,
    silent_execs: HashMap<u32, Silence>,
    silent_processes: HashMap<u32, bool>,
    recorded: Vec<Event>,
}

impl Host {
    fn new(mode: WatchMode) -> Self {
        let mut host = Self {
            watch: Watch::new(mode, 0),
            engine: Engine::new(2),
            learner: Learner::default(),
            now_ns: 0,
            last_pid: 100,
            is_attached: true,
            silent_execs: HashMap::default(),
            silent_processes: HashMap::default(),
            recorded: Vec::new(),
        };
        host.wait(3000);
        host
    }

    fn obey(&mut self) {
        for control in std::mem::take(&mut self.watch.controls) {
            match control {
                Control::Attach | Control::Detach => {
                    let is_attach = control == Control::Attach;
                    assert_ne!(
                        std::mem::replace(&mut self.is_attached, is_attach),
                        is_attach
                    );
                    if is_attach {
                        self.watch.attached(self.now_ns);
                    }
                }
                Control::SilenceExecs(key, silence) => drop(self.silent_execs.insert(key, silence)),
                Control::SilenceMisses(pid, on) => drop(self.silent_processes.insert(pid, on)),
                Control::Learned(_) => {}
            }
        }
        self.watch
            .recorded
            .iter()
            .for_each(|it| self.learner.observe(it));
        self.recorded.append(&mut self.watch.recorded);
    }

    fn wait(&mut self, millis: i64) {
        for _ in 0..millis {
            self.now_ns += 1_000_000;
            self.engine.tick(self.now_ns);
            self.watch.tick(&mut self.engine, false, self.now_ns);
            self.obey();
        }
    }

    fn send(&mut self, op: Op, pid: u32, path: &str, rest: Event) {
        let event = Event {
            op,
            pid,
            ppid: 1,
            path: path.into(),
            time_ns: self.now_ns,
            ..rest
        };
        self.watch.observe(&mut self.engine, event, self.now_ns);
        self.obey();
        self.wait(1);
    }

    fn read(&mut self, pid: u32, path: &str, is_cold: bool) {
        let flags = if is_cold {
            Flags::WAITED
        } else {
            Flags::empty()
        };
        let page = Event {
            length: 4096,
            flags,
            ..Event::default()
        };
        if self.is_attached {
            self.send(Op::Open, pid, path, Event::default());
            self.send(Op::Read, pid, path, page);
        } else if is_cold && self.silent_processes.get(&pid) != Some(&true) {
            self.send(Op::Miss, pid, path, page);
        } else {
            self.wait(2);
        }
    }

    /// Runs `/program` with a numbered argument. It reads `/0` to `/19`, those from `cold` on cold.
    fn launch(&mut self, argument: u32, cold: u32) {
        self.last_pid += 1;
        let (pid, keys) = (
            self.last_pid,
            ExecKeys {
                program: 1,
                command: 2 + argument,
            },
        );
        self.send(Op::Fork, pid, "", Event::default());
        self.send(
            Op::Exec,
            pid,
            "/program",
            Event {
                keys,
                ..Event::default()
            },
        );
        (0..20).for_each(|file| self.read(pid, &format!("/{file}"), file >= cold));
        self.send(Op::Exit, pid, "", Event::default());
        self.wait(1000);
    }

    /// Whether anything of a launch is recorded.
    fn records(&mut self, argument: u32, cold: u32) -> bool {
        self.recorded.clear();
        self.launch(argument, cold);
        assert!(!self.is_attached, "it stays after the launch");
        !self.recorded.is_empty()
    }

    /// The files that the program is all but sure to use.
    fn learned(&self) -> Vec<Name> {
        let mut builder = Builder::default();
        self.learner.clone().export(&mut builder);
        let steps = builder.table.episodes[0].variants[0].steps.iter();
        let sure = steps.filter(|it| it.probability > 0.95);
        sure.map(|it| builder.table.file(it.file).path.clone())
            .collect()
    }

    fn watched(&self) -> Duration {
        self.watch.watched(self.now_ns)
    }
}

const CACHED: u32 = 20;

fn taught() -> Host {
    let mut host = Host::new(WatchMode::Auto);
    (0..WATCHED_LAUNCHES).for_each(|_| assert!(host.records(0, CACHED)));
    host
}

#[test]
fn a_cached_program_is_learned_and_then_neither_watched_nor_woken_for() {
    let mut host = taught();
    assert_eq!(host.learned().len(), 21);
    let before = host.watched();
    assert!(!host.records(0, CACHED));
    assert_eq!(host.watched(), before);
    assert_eq!(host.silent_execs[&2], Silence::Always);
}

#[test]
fn a_program_in_the_table_is_known_after_a_restart() {
    let (mut host, mut builder) = (Host::new(WatchMode::Auto), Builder::default());
    taught().learner.export(&mut builder);
    host.engine
        .set_table(Arc::new(IndexedTable::new(builder.table)), host.now_ns);
    assert!(!host.records(0, CACHED));
    assert_eq!(host.silent_execs[&2], Silence::UntilEviction);
}

#[test]
fn new_arguments_are_watched_but_not_without_end() {
    let mut host = taught();
    let watched = (1..50).filter(|&argument| host.records(argument, CACHED));
    assert_eq!(watched.count(), NEW_COMMANDS as usize);
    assert_eq!(host.silent_execs[&1], Silence::Always);
}

#[test]
fn launches_that_turn_cold_halfway_are_recorded_and_unlearn_nothing() {
    let mut host = taught();
    for _ in 0..10 {
        assert!(host.records(0, 10));
        let waits = host
            .recorded
            .iter()
            .filter(|it| it.flags.contains(Flags::WAITED));
        assert_eq!(waits.count(), 10);
        assert!(host.recorded.iter().any(|it| it.op == Op::Exec));
    }
    assert_eq!(host.learned().len(), 21);
}

#[test]
fn a_stray_miss_is_not_recorded_and_holds_the_probe_only_for_a_moment() {
    let mut host = taught();
    let before = host.watched();
    assert!(!host.records(0, CACHED - 1));
    assert!(host.watched() - before < STRAY_WAIT * 2);
}

#[test]
fn a_cold_burst_is_recorded_from_its_first_file_however_slow() {
    for pause_ms in [0, 200] {
        let mut host = Host::new(WatchMode::Auto);
        for file in 0..9 {
            host.read(7, &format!("/{file}"), true);
            host.wait(pause_ms);
        }
        let opens = host.recorded.iter().filter(|it| it.op == Op::Open);
        assert_eq!(opens.count(), 9);
        host.wait(1100 + LINGER.as_millis() as i64);
        assert!(!host.is_attached);
    }
}

#[test]
fn a_flood_between_misses_is_not_held_and_does_not_displace_them() {
    let mut host = Host::new(WatchMode::Auto);
    host.read(7, "/0", true);
    for _ in 0..5 * MAX_HELD_EVENTS {
        let read = Event {
            op: Op::Read,
            pid: 7,
            path: "/0".into(),
            time_ns: host.now_ns,
            ..Event::default()
        };
        host.watch.observe(&mut host.engine, read, host.now_ns);
    }
    (1..9).for_each(|file| host.read(7, &format!("/{file}"), true));
    let opens = host.recorded.iter().filter(|it| it.op == Op::Open);
    assert_eq!(opens.count(), 9);
    assert!(host.recorded.len() < MAX_HELD_EVENTS + 20);
}

#[test]
fn a_process_that_misses_for_ever_is_watched_only_until_that_has_cost_what_a_burst_is_worth() {
    let mut host = Host::new(WatchMode::Auto);
    let mut watched_s = |files: std::ops::Range<u32>| {
        let before = host.watched();
        for file in files {
            host.read(7, &format!("/{file}"), true);
            // The event loop's time, and a prefetch for somebody else.
            host.watch
                .spend(Duration::from_micros(400 * u64::from(host.is_attached)));
            host.wait(20);
        }
        (host.watched() - before).as_secs_f64()
    };
    let most_s = MAX_BURST_WORTH_S / 0.02;
    assert!((most_s / 2.0..most_s).contains(&watched_s(0..2000)));
    assert!(watched_s(2000..10_000) < most_s / 4.0);
    assert!(host.silent_processes.contains_key(&7));
    assert!(host.records(0, 0), "others are silenced with it");
}

#[test]
fn stray_misses_are_watched_until_that_has_cost_what_they_are_worth_and_a_cold_launch_still_is() {
    let mut host = taught();
    (host.watch).spend_on_learning(&mut host.engine, Duration::from_secs(1), host.now_ns);
    let mut is_recorded = |cold| {
        let is_recorded = host.records(0, cold);
        let training = Duration::from_millis(20 * u64::from(is_recorded));
        (host.watch).spend_on_learning(&mut host.engine, training, host.now_ns);
        is_recorded
    };
    let strays: Vec<bool> = (0..20).map(|_| is_recorded(CACHED - 4)).collect();
    assert_eq!(strays, [vec![true], vec![false; 19]].concat());
    assert!(is_recorded(0));
}

#[test]
fn always_records_everything_until_the_mode_changes() {
    let mut host = Host::new(WatchMode::Always);
    (0..5).for_each(|_| host.launch(0, CACHED));
    assert_eq!(host.recorded.len(), 5 * 43);
    host.watch.set_mode(WatchMode::Auto);
    host.wait(1000);
    assert!(!host.is_attached);
    host.watch.set_mode(WatchMode::Always);
    host.wait(1);
    assert!(host.is_attached);
}
