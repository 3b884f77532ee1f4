use std::sync::Arc;

use super::*;
use crate::train::{Options, Trainer};

const LOOP: &str = "ABCDEFGH";

#[test]
fn a_timely_prefetch_removes_the_wait() {
    let events = references(&LOOP.repeat(3), 50);
    let outcome = simulate(&events, &disk(), case("last-successor", 4));
    // The first round teaches the successors, and the next A teaches the last of them.
    assert_eq!((outcome.misses, outcome.late, outcome.wasted), (9, 0, 1));
    assert_eq!(ms(outcome.read_wait_s), 99);
    assert_eq!(outcome.lru_read_wait_s.map(ms), Some(24 * 11));
    assert!((0.032..0.066).contains(&outcome.median_lead_time_s.unwrap()));
}

#[test]
fn a_late_prefetch_is_a_miss_that_waits_only_for_the_remainder() {
    let events = references("ABCDEFGHAB", 4);
    let outcome = simulate(&events, &disk(), case("last-successor", 4));
    assert_eq!((outcome.misses, outcome.late), (10, 1));
    assert_eq!(ms(outcome.read_wait_s), 9 * 11 + (11 - 4));
}

#[test]
fn a_predicted_file_that_is_cached_becomes_the_youngest() {
    let events = references("ABCADB", 50);
    let mut setup = disk();
    setup.prefetch_bytes = Some(0);
    assert_eq!(
        simulate(&events, &setup, case("first-successor", 3)).misses,
        4
    );
    setup.refresh = false;
    assert_eq!(
        simulate(&events, &setup, case("first-successor", 3)).misses,
        5
    );
}

#[test]
fn only_so_much_of_a_file_is_prefetched() {
    let mut events = references("ABCDA", 500);
    (events.iter_mut()).for_each(|event| event.size = Some(10 * BLOCK));
    let mut setup = disk();
    setup.prefetch_bytes = Some(3 * BLOCK);
    let outcome = simulate(&events, &setup, case("last-successor", 20));
    assert_eq!(outcome.prefetched, 3);
}

#[test]
fn a_charged_model_takes_room_from_the_cache() {
    let events = references(&"ABAC".repeat(20), 50);
    let mut setup = disk();
    assert_eq!(simulate(&events, &setup, case("fss:m=50", 3)).misses, 3);
    setup.charge_model = true;
    assert_eq!(simulate(&events, &setup, case("fss:m=50", 3)).misses, 41);
}

#[test]
fn the_equivalent_lru_size_is_where_lru_catches_up() {
    let events = references(&LOOP.repeat(20), 50);
    let mut setup = disk();
    setup.find_equivalent = true;
    let outcome = simulate(&events, &setup, case("last-successor", 2));
    let blocks = outcome.equivalent_lru_bytes.unwrap().div_ceil(BLOCK);
    assert_eq!(blocks, 8);
    let plain = simulate(&events, &setup, case("none", 2));
    assert_eq!(plain.equivalent_lru_bytes, Some(2 * BLOCK));
}

/// Two programs in turn, each of which reads 20 files of its own, 20 ms apart.
fn launches(count: u32) -> Vec<Event> {
    let mut events = Vec::new();
    for launch in 0..count {
        let program = format!("/bin/p{}", launch % 2);
        let start = i64::from(launch) * 1000;
        let with = |op, event| Event {
            op,
            pid: 100 + launch,
            tid: 100 + launch,
            ppid: 1,
            size: Some(1024 * BLOCK),
            ..event
        };
        events.push(with(Op::Exec, open(start, &program)));
        for file in 1..=20 {
            let (at, path) = (start + file * 20, format!("{program}.d/{file}"));
            events.push(with(Op::Open, open(at, &path)));
            events.push(with(Op::Read, read(at, &path, 0..1)));
        }
        events.push(with(Op::Exit, open(start + 500, "")));
    }
    events
}

fn trained(cache_blocks: u64) -> Case {
    let mut trainer = Trainer::new(&Default::default(), Options::default());
    launches(8).iter().for_each(|event| trainer.observe(event));
    Case {
        source: Source::Table(Arc::new(trainer.finish())),
        ..case("none", cache_blocks)
    }
}

#[test]
fn a_guess_at_the_next_program_gets_half_of_the_budget() {
    let mut events = launches(1);
    events.push(open(900, "/other"));
    // A quarter of the cache is the budget.
    assert_eq!(simulate(&events, &disk(), trained(48)).wasted, 6);
}

#[test]
fn a_trained_table_prefetches_from_the_first_launch_on() {
    let outcome = simulate(&launches(1), &disk(), trained(1000));
    assert_eq!((outcome.accesses, outcome.misses), (20, 0));
}

#[test]
fn auto_learns_from_the_past_alone() {
    let first = simulate(&launches(2), &disk(), case("auto", 30));
    assert_eq!(first.misses, 40);
    let later = simulate(&launches(40), &disk(), case("auto", 30));
    assert!(
        later.read_wait_s < later.lru_read_wait_s.unwrap() / 2.0,
        "{later:?}"
    );
}
