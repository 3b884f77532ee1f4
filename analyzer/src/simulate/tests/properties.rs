use std::sync::Arc;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::train::Trainer;

/// Reads of a few blocks of a few files, by a few processes.
fn reads() -> impl Strategy<Value = Vec<Event>> {
    let one = (0..6u8, 0..12u64, 1..5u64, 0..3u32, 0..30i64);
    prop::collection::vec(one, 1..80).prop_map(|reads| {
        let mut now = 0;
        let events = reads
            .into_iter()
            .flat_map(|(file, start, count, pid, gap)| {
                now += gap;
                let path = format!("/d/{file}");
                [open(now, &path), read(now, &path, start..start + count)]
                    .map(|e| Event { pid, ..e })
            });
        events.collect()
    })
}

/// The misses of the textbook's LRU.
fn lru_misses(events: &[Event], capacity: usize) -> u64 {
    let (mut stack, mut misses) = (Vec::new(), 0);
    for (event, pages) in events.iter().filter_map(|e| Some((e, e.pages()?))) {
        for block in (pages.start..pages.end).map(|page| (&event.path, page)) {
            misses += u64::from(!stack.contains(&block));
            stack.retain(|other| *other != block);
            stack.insert(0, block);
            stack.truncate(capacity);
        }
    }
    misses
}

fn alone(mut events: Vec<Event>) -> Vec<Event> {
    events.iter_mut().for_each(|event| event.pid = 1);
    events
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 100,
        rng_seed: RngSeed::Fixed(7),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn lru_misses_as_the_textbook_says(events in reads().prop_map(alone), size in 1..40u64) {
        let outcome = simulate(&events, &disk(), case("none", size));
        prop_assert_eq!(outcome.misses, lru_misses(&events, size as usize));
    }

    #[test]
    fn lru_never_does_worse_with_more_cache(events in reads().prop_map(alone)) {
        let cases = [1, 2, 3, 5, 8, 13, 21, 34, 55].map(|size| case("none", size));
        let outcomes = simulate_hosts(&[&events], &disk(), &cases);
        prop_assert!(outcomes.is_sorted_by(|small, large| small.misses >= large.misses));
    }

    #[test]
    fn lru_never_waits_longer_for_references_with_more_cache(letters in "[A-P]{1,200}") {
        let cases = [1, 2, 3, 5, 8, 13].map(|size| case("none", size));
        let outcomes = simulate_hosts(&[&references(&letters, 1)], &disk(), &cases);
        prop_assert!(outcomes.is_sorted_by(|small, large| small.read_wait_s >= large.read_wait_s));
    }

    #[test]
    fn belady_never_does_worse_than_lru(events in reads().prop_map(alone), size in 1..40u64) {
        let belady = Case { policy: Policy::Belady, ..case("none", size) };
        let outcome = simulate(&events, &disk(), belady);
        prop_assert!(outcome.misses <= lru_misses(&events, size as usize));
    }

    #[test]
    fn the_counts_add_up_in_every_setup(
        events in reads(),
        size in 1..40u64,
        readahead in 0..9u64,
        device in prop::sample::select(&engine::profile::NAMES[..]),
        (clook, demand_first, belady) in any::<(bool, bool, bool)>(),
    ) {
        let mut setup = Setup::new(Profile::builtin(device).unwrap());
        setup.profile.readahead_bytes = readahead * BLOCK;
        setup.discipline = if clook { Discipline::Clook } else { Discipline::Fcfs };
        setup.demand_first = demand_first;
        let policy = if belady { Policy::Belady } else { Policy::Lru };
        let case = Case { policy, ..case("graph:lookahead=3,min-chance=0.2", size) };
        let outcome = simulate(&events, &setup, case);
        let blocks: u64 = events.iter().map(|event| event.length / BLOCK).sum();
        prop_assert_eq!(outcome.accesses, blocks);
        prop_assert!(outcome.misses <= blocks && outcome.late <= outcome.misses);
        prop_assert!(outcome.late + outcome.wasted <= outcome.prefetched);
        prop_assert!(outcome.fetched - outcome.evictions <= size);
    }

    #[test]
    fn the_counts_add_up_for_a_table(
        mut events in reads(),
        size in 1..80u64,
        block_bytes in prop::sample::select(&[512, BLOCK, 4 * BLOCK][..]),
        inodes in prop::array::uniform6(prop::option::of(0..6u64)),
    ) {
        for event in &mut events {
            event.inode = inodes[usize::from(event.path.as_bytes()[3] - b'0')];
            event.size = Some(16 * BLOCK);
        }
        let mut trainer = Trainer::new(&"last-successor".parse().unwrap(), Default::default());
        events.iter().for_each(|event| trainer.observe(event));
        let source = Source::Table(Arc::new(trainer.finish()));
        let mut setup = disk();
        setup.rules.block_bytes = block_bytes;
        let case = Case { source, cache_bytes: size * block_bytes, policy: Policy::Lru };
        let outcome = simulate(&events, &setup, case);
        prop_assert!(outcome.misses <= outcome.accesses && outcome.late <= outcome.misses);
        prop_assert!(outcome.late + outcome.wasted <= outcome.prefetched);
        prop_assert!(outcome.fetched - outcome.evictions <= size);
    }
}

#[test]
fn belady_keeps_most_of_a_loop_that_lru_loses() {
    let events = references(&"ABCD".repeat(10), 1);
    let belady = Case {
        policy: Policy::Belady,
        ..case("none", 3)
    };
    let outcomes = simulate_hosts(&[&events], &disk(), &[case("none", 3), belady]);
    assert_eq!((outcomes[0].misses, outcomes[1].misses), (40, 16));
}
