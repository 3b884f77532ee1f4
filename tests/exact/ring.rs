//! Waking, a ring that overflows, and programs that are preempted.

use std::collections::BTreeSet;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Duration;

use collector::probe::{Probe, Wake};
use engine::event::{Event, Op};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::thread::{CpuSet, sched_getcpu, sched_setaffinity};

use crate::common::{Pinned, lost};
use crate::watched::{
    WatchedFolder, attach, drained, in_child, open, touch, under, watched_folder,
};

const FLOOD: u64 = 20_000;

fn is_awake(probe: &Probe) -> bool {
    let at_once = Timespec::default();
    poll(&mut [PollFd::new(probe, PollFlags::IN)], Some(&at_once)).unwrap() == 1
}

fn small_probe(watched: &WatchedFolder) -> Probe {
    Probe::attach_with_ring(&under(watched.folder()), 1 << 20).unwrap()
}

fn flood_reads() {
    let file = open("a");
    (0..FLOOD).for_each(|_| file.read_exact_at(&mut [0], 0).unwrap());
}

fn count(events: &[Event], op: Op, pid: u32) -> u64 {
    events
        .iter()
        .filter(|it| it.op == op && it.pid == pid)
        .count() as u64
}

#[test]
fn each_wake_mode_wakes_for_its_events_and_no_others() {
    let watched = watched_folder!();
    watched.file("a", 1);
    watched.run(|| {
        let mut probe = small_probe(&watched);
        // One process does all the opens, since its exit would wake too.
        let (ours, theirs) = std::os::unix::net::UnixDatagram::pair().unwrap();
        let orders: [(Wake, &[u8], bool); 6] = [
            (Wake::Batch, b"open", false),
            (Wake::Batch, b"launch", false),
            (Wake::Launches, b"open", false),
            (Wake::Launches, b"launch", true),
            (Wake::Any, b"open", true),
            (Wake::Batch, b"flood", true),
        ];
        let child = std::thread::spawn(move || {
            in_child(|| {
                for (_, order, _) in orders {
                    theirs.recv(&mut [0]).unwrap();
                    match order {
                        b"open" => drop(open("a")),
                        b"launch" => drop(Command::new("./missing").exec()),
                        _ => flood_reads(),
                    }
                    theirs.send(b"!").unwrap();
                }
            })
        });
        for (wake, order, wakes) in orders {
            assert!(!is_awake(&probe));
            probe.set_wake(wake);
            ours.send(b"!").unwrap();
            ours.recv(&mut [0]).unwrap();
            assert_eq!(is_awake(&probe), wakes, "{wake:?} {order:?}");
            assert!(!drained(&mut probe).is_empty());
        }
        child.join().unwrap();
    });
}

#[test]
fn a_flood_of_reads_costs_only_its_own_events_and_each_is_counted() {
    let watched = watched_folder!();
    watched.file("a", 1);
    let mut probe = small_probe(&watched);
    let flooder = watched.run(flood_reads);
    let bystander = watched.run(|| (0..100).for_each(|_| drop(std::fs::read("a"))));
    let events = drained(&mut probe);
    assert_eq!(count(&events, Op::Open, bystander), 100);
    assert_eq!(count(&events, Op::Read, bystander), 100);
    assert_eq!(count(&events, Op::Exit, flooder), 1);
    assert!(lost(&events) > 0);
    assert_eq!(count(&events, Op::Read, flooder) + lost(&events), FLOOD);

    let later = watched.run(|| drop(std::fs::read("a")));
    let events = drained(&mut probe);
    assert_eq!((count(&events, Op::Read, later), lost(&events)), (1, 0));
}

#[test]
fn a_flood_of_opens_leaves_room_for_the_opens_of_others() {
    let watched = watched_folder!();
    let mut probe = small_probe(&watched);
    let flooder = watched.run(|| (0..FLOOD).for_each(|_| drop(File::open("missing"))));
    let bystander = watched.run(|| drop(File::create("a")));
    let events = drained(&mut probe);
    assert_eq!(count(&events, Op::Open, bystander), 1);
    assert!(lost(&events) > 0);
    assert_eq!(count(&events, Op::Open, flooder) + lost(&events), FLOOD);
}

/// Floods with `processes` of `opens` each, and then expects all opens of a quiet one.
fn expect_room_after(processes: u64, opens: u64, name: &std::ffi::CStr) {
    let watched = watched_folder!();
    watched.file("a", 1);
    let mut probe = Probe::attach_with_ring(&under(watched.folder()), 4 << 20).unwrap();
    watched.run(|| {
        rustix::thread::set_name(c"flood").unwrap();
        for _ in 0..processes {
            in_child(|| (0..opens).for_each(|_| drop(File::open("missing"))));
        }
    });
    let bystander = watched.run(|| {
        rustix::thread::set_name(name).unwrap();
        (0..300).for_each(|_| drop(open("a")));
    });
    let events = drained(&mut probe);
    assert!(lost(&events) > 0);
    assert_eq!(count(&events, Op::Open, bystander), 300);
}

#[test]
fn many_processes_that_flood_leave_room_for_a_quiet_one_of_their_name() {
    expect_room_after(8, 5000, c"flood");
}

#[test]
fn a_flood_of_short_processes_leaves_room_for_another_program() {
    expect_room_after(200, 200, c"quiet");
}

/// Only Linux 7.0 and later preempt the programs, and `cargo xtask vm` can run those.
#[test]
fn what_a_preempted_program_misses_is_counted_and_no_events_are_mixed() {
    const ROUNDS: usize = 2000;
    let watched = watched_folder!();
    let files = [("busy", 1), ("urgent", 2)];
    let _cached = files.map(|(name, bytes)| Pinned::file(&watched.file(name, bytes)));
    let mut probe = attach(&under(watched.folder()));
    let mut one = CpuSet::new();
    one.set(sched_getcpu());
    let act = |name: &'static str, niceness, pause| {
        std::thread::spawn(move || {
            rustix::process::nice(niceness).unwrap();
            for _ in 0..ROUNDS {
                touch(name);
                std::thread::sleep(Duration::from_micros(pause));
            }
        })
    };
    watched.run(|| {
        sched_setaffinity(None, &one).unwrap();
        for thread in [act("busy", 10, 0), act("urgent", 0, 50)] {
            thread.join().unwrap();
        }
    });
    let events = drained(&mut probe);
    let named = || events.iter().filter(|event| event.size.is_some());
    let seen: BTreeSet<_> = named()
        .map(|it| (it.tid, it.path.as_path(), it.size))
        .collect();
    assert_eq!(seen.len(), 2, "{seen:?}");
    for op in [Op::Open, Op::Fault] {
        let seen = named().filter(|event| event.op == op).count();
        assert!(seen + lost(&events) as usize >= 2 * ROUNDS, "{seen} {op:?}");
    }
}
