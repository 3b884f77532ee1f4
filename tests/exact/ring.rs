//! Waking, and a ring that overflows.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use collector::probe::{Probe, Wake};
use engine::event::{Event, Op};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::common::lost;
use crate::watched::{WatchedFolder, drained, open, under, watched_folder};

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
            crate::watched::in_child(|| {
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
