//! What holds for learned predictions, whatever programs and devices do.

use std::sync::Arc;
use std::time::Duration;

use super::disk::OPEN_FILES;
use super::host::{Host, PROGRAMS, program_of};
use crate::event::Op;
use crate::profile::Profile;
use crate::schedule::{Completion, Cost, Device, DeviceId};
use crate::{Mount, Pages};

const SEEDS: std::ops::Range<u64> = 0..40;
const BUDGETS: [u64; 3] = [64 << 10, 2 << 20, 1 << 30];

/// Programs start, read, depart and exit at random, among the commands. `check` is called after
/// each step, with the programs that are running. At the end all is over and done.
fn run_at_random(
    seed: u64,
    changes_budget: bool,
    mut check: impl FnMut(&mut Host, &[bool]),
) -> Host {
    let mut host = Host::new(seed);
    host.set_budget(BUDGETS[seed as usize % 3]);
    let mut running = [false; PROGRAMS as usize];
    let reads: Vec<_> = (0..PROGRAMS).map(|it| host.reads(it)).collect();
    for step in 0..1500 {
        let (program, device) = (host.random.u32(..PROGRAMS), host.random.u64(..2));
        let is_running = &mut running[program as usize];
        match host.random.u8(..100) {
            0..40 => _ = host.begin(device),
            40..75 => _ = host.finish(device),
            75..80 if !*is_running => {
                *is_running = true;
                host.launch(program);
            }
            80 if std::mem::take(is_running) => host.exit(program),
            81..84 if *is_running => {
                let unknown = format!("/0/other/{step}").as_str().into();
                host.does(program, Op::Open, &unknown, Pages::new(0, 0));
            }
            84..94 if *is_running => {
                let (path, pages) = host.random.choice(&reads[program as usize]).unwrap();
                host.does(program, Op::Read, path, *pages);
            }
            94 if changes_budget => {
                let budget = host.random.choice(BUDGETS).unwrap();
                host.set_budget(budget);
            }
            95 => {
                _ = host
                    .engine
                    .set_table(Arc::clone(host.engine.table()), host.now_ns)
            }
            96.. => host.wait(60),
            _ => {}
        }
        check(&mut host, &running);
    }
    // Followers begin at the first of these, and expire at the second.
    [3_600_000; 2].into_iter().for_each(|it| host.wait(it));
    host.drain(&[0, 1]);
    host
}

#[test]
fn the_budget_is_never_exceeded() {
    for seed in SEEDS {
        let mut most = 0;
        let host = run_at_random(seed, false, |host, _| {
            let (status, granted) = (
                host.engine.status(host.now_ns),
                host.engine.budget().granted(),
            );
            assert!(status.pending_bytes <= granted, "seed {seed}");
            assert!(granted <= status.budget_bytes, "seed {seed}");
            most = status.pending_bytes.max(most);
        });
        assert!(
            most >= host.engine.budget().limit().min(2 << 20) / 4,
            "seed {seed}"
        );
    }
}

/// The disk itself fails on a page that it is asked for twice.
#[test]
fn nothing_is_fetched_twice_or_after_its_program_has_gone() {
    for seed in SEEDS {
        let host = run_at_random(seed, true, |host, running| {
            for path in host.touched.drain(..) {
                let is_running = running.get(program_of(&path) as usize);
                assert_ne!(is_running, Some(&false), "seed {seed}: {path}");
            }
        });
        assert!(!host.disk.commanded.is_empty(), "seed {seed}");
    }
}

#[test]
fn every_grant_and_every_descriptor_comes_back() {
    for seed in SEEDS {
        let host = run_at_random(seed, true, |_, _| {});
        let status = host.engine.status(host.now_ns);
        assert_eq!(host.engine.budget().granted(), 0, "seed {seed}");
        assert_eq!((status.pending_bytes, status.queued), (0, 0), "seed {seed}");
        assert_eq!(
            (OPEN_FILES.get(), host.engine.deadline_ns()),
            (0, None),
            "seed {seed}"
        );
    }
}

/// The programs read only what has been fetched, and give the devices time for the rest.
fn assert_all_is_fetched(host: &mut Host, programs: &[u32], devices: &[u64], seed: u64) {
    let reads = |&it: &u32| host.reads(it).into_iter().map(move |read| (it, read));
    let mut unread: Vec<_> = programs.iter().flat_map(reads).collect();
    programs.iter().for_each(|&it| host.launch(it));
    while !unread.is_empty() {
        host.wait(5);
        host.drain(devices);
        let mut has_read = false;
        for (program, (path, pages)) in std::mem::take(&mut unread) {
            let cached = host.disk.cached.entry(path.clone()).or_default().clone();
            for run in cached.within(pages) {
                host.does(program, Op::Read, &path, run);
                has_read = true;
            }
            unread.extend(
                cached
                    .missing(pages)
                    .map(|it| (program, (path.clone(), it))),
            );
        }
        assert!(has_read, "seed {seed}: {:?} never comes", unread[0]);
    }
}

#[test]
fn no_device_starves_beside_another_however_small_the_budget() {
    for seed in SEEDS {
        let mut host = Host::new(seed);
        host.set_budget(BUDGETS[seed as usize % 3]);
        assert_all_is_fetched(&mut host, &[0, 1], &[0, 1], seed);
    }
}

#[test]
fn no_device_starves_beside_one_that_hangs() {
    for seed in SEEDS {
        let mut host = Host::new(seed);
        let budget = BUDGETS[seed as usize % 3];
        host.set_budget(budget);
        host.launch(0);
        for _ in 0..seed {
            _ = host.begin(0) || host.finish(0);
        }
        while host.begin(0) {}
        // A small budget may be with the hung launch, until that has been quiet for long.
        host.wait(if budget < 1 << 30 { 11_000 } else { 0 });
        assert_all_is_fetched(&mut host, &[1], &[1], seed);
        host.exit(0);
        host.drain(&[0]);
    }
}

#[test]
fn a_follower_that_never_starts_keeps_no_launch_from_its_memory() {
    for seed in SEEDS {
        let mut host = Host::new(seed);
        host.set_budget(2 << 20);
        assert_all_is_fetched(&mut host, &[2], &[0, 1], seed);
        host.exit(2);
        for _ in 0..3 {
            host.wait(1000);
            host.drain(&[0, 1]);
        }
        let held_bytes = host.engine.status(host.now_ns).pending_bytes;
        assert!(held_bytes > 0, "seed {seed}");
        assert_all_is_fetched(&mut host, &[0], &[0, 1], seed);
        assert!(
            host.engine.status(host.now_ns).pending_bytes <= held_bytes,
            "seed {seed}"
        );
    }
}

#[test]
fn a_hard_disk_gives_way_to_a_neighbour_and_to_a_program_that_reads_something_else() {
    let most_reads = |seed, waiting: Option<_>| {
        let mut host = Host::new(seed);
        host.disk.latency = Some(Duration::from_millis(9));
        let device = Device {
            id: DeviceId(2),
            profile: Profile::builtin("hdd").as_ref().map(Cost::from),
            ..Device::default()
        };
        let (point, device) = ("/0".into(), Some(device));
        host.engine.set_mounts(vec![Mount { point, device }], 0);
        host.set_budget(1 << 30);
        // Its wait before the launch does not make the program its own neighbour.
        host.does(0, Op::Read, &"/0/before".into(), Pages::new(0, 1));
        host.launch(0);
        for (path, _) in host.reads(0).iter().take(8) {
            host.does(0, Op::Open, path, Pages::new(0, 0));
        }
        if let Some(process) = waiting {
            host.does(process, Op::Open, &"/0/other".into(), Pages::new(0, 0));
            host.does(process, Op::Read, &"/0/other".into(), Pages::new(0, 1));
        }
        let mut most = 0;
        while host.begin(2) || host.finish(2) {
            let reads = host.in_flight.iter();
            most = most.max(
                reads
                    .filter(|it| matches!(it.2, Completion::Read { .. }))
                    .count(),
            );
        }
        most
    };
    assert!(SEEDS.map(|seed| most_reads(seed, None)).all(|it| it > 1));
    assert!(
        SEEDS
            .map(|seed| most_reads(seed, Some(3)))
            .all(|it| it == 1)
    );
    assert!(
        SEEDS
            .map(|seed| most_reads(seed, Some(0)))
            .all(|it| it == 0)
    );
}
