//! Tables, which the simulator must run as the agent does.

use std::sync::Arc;

use super::*;
use crate::train::{Options, Trainer};

const FILES: u64 = 20;

/// A launch that thinks for a second, and then reads its files of one block, 20 ms apart.
fn launch(number: u32, inode: impl Fn(u64) -> Option<u64>) -> Vec<Event> {
    let start = i64::from(number) * 10_000;
    let mut events = vec![Event {
        op: Op::Exec,
        ..open(start, "/program")
    }];
    for file in 0..FILES {
        let (at, path) = (start + 1000 + file as i64 * 20, format!("/data/{file}"));
        events.extend([open(at, &path), read(at, &path, 0..1)].map(|event| Event {
            size: Some(BLOCK),
            inode: inode(file),
            ..event
        }));
    }
    for (op, path) in [(Op::Lookup, "/data/0"), (Op::Exit, "")] {
        let event = open(start + 2000, path);
        events.push(Event { op, ..event });
    }
    (events.iter_mut()).for_each(|event| (event.pid, event.ppid) = (100 + number, 1));
    events
}

fn trained(inode: impl Fn(u64) -> Option<u64>, cache_blocks: u64) -> Case {
    let mut trainer = Trainer::new(&Default::default(), Options::default());
    let launches = (0..4).flat_map(|number| launch(number, &inode));
    launches.for_each(|event| trainer.observe(&event));
    Case {
        source: Source::Table(Arc::new(trainer.finish())),
        ..case("none", cache_blocks)
    }
}

/// Many requests overlap on it, so that a launch starts with a deep queue.
fn array() -> Setup {
    let mut setup = disk();
    (setup.profile.overlap, setup.anticipate) = (8.0, false);
    setup
}

#[test]
fn files_with_neighbouring_inodes_share_a_request() {
    let data_requests = |inode: fn(u64) -> Option<u64>| {
        let outcome = simulate(&launch(0, inode), &array(), trained(inode, 1000));
        assert_eq!((outcome.accesses, outcome.misses), (FILES, 0));
        outcome.requests - outcome.metadata_requests
    };
    assert_eq!(data_requests(|file| Some(100 - file)), 1);
    assert_eq!(data_requests(|file| Some(100 + file * 20)), FILES);
    assert_eq!(data_requests(|_| None), FILES);
}

#[test]
fn inode_tables_are_read_in_long_requests_once_the_program_proves_to_be_the_learned_one() {
    let inode = |file| Some(1 + file * 512);
    let requests = |case| simulate(&launch(0, inode), &array(), case).metadata_requests;
    let Source::Table(table) = trained(inode, 1000).source else {
        unreachable!()
    };
    let mut table = (*table).clone();
    let own = table.episodes[0].variants[0].steps.first_mut().unwrap();
    own.action = engine::table::Action::ReadAll;
    table.files[own.file.index()].version = table.files[1].version;
    let verified = Case {
        source: Source::Table(Arc::new(table)),
        ..case("none", 1000)
    };
    // Two folders, and then three requests for each window.
    assert_eq!(requests(case("none", 1000)), 2 + FILES * 3);
    assert_eq!(requests(trained(inode, 1000)), 2 + FILES * 3);
    // Or one request for each four of the eight windows that it gets at first.
    assert_eq!(requests(verified), 2 + 8 / 4 + (FILES - 8) * 3);
}

#[test]
fn a_program_that_reads_nothing_gets_a_sixteenth_of_the_cache_and_no_more() {
    let mut events = launch(0, |_| None);
    events.truncate(1);
    events.extend((0..100).map(|block| read(500 + block as i64, "/other", block..block + 1)));
    let outcome = simulate(&events, &array(), trained(|_| None, 16));
    assert_eq!((outcome.prefetched, outcome.wasted), (1, 1));
}

#[test]
fn a_launch_outlasts_the_table_that_it_began_with() {
    let mut events: Vec<Event> = (0..4).flat_map(|number| launch(number, |_| None)).collect();
    events.push(read(35_000, "/other", 0..16));
    let mut setup = array();
    setup.train_every = Some(Duration::from_millis(300));
    let before = simulate(&events, &setup, case("auto", 16));
    // The cache takes four files at a time, so the fetching goes on while the table is replaced.
    events.extend(launch(4, |_| None));
    let at = events.partition_point(|it| it.time_ns < open(40_800, "").time_ns);
    events.insert(at, open(40_800, "/news"));
    let after = simulate(&events, &setup, case("auto", 16));
    assert_eq!(
        (after.accesses, after.misses),
        (before.accesses + FILES, before.misses)
    );
}
