//! What holds for a stream of hints.

use std::ops::Range;

use fastrand::Rng;

use super::disk::{Disk, Handle, random_device};
use crate::budget::Budget;
use crate::event::{Event, Op};
use crate::hints::{Coverage, Quotas, Stream};
use crate::schedule::Operation;
use crate::{Name, Pages};

fn work(stream: &mut Stream<Handle>, disk: &mut Disk, random: &mut Rng, now_ns: i64) {
    stream.update(1, now_ns);
    while stream.has_command(now_ns) {
        let under_way: Vec<_> = std::iter::from_fn(|| stream.next_command(now_ns)).collect();
        let mut is_releasing = false;
        for command in under_way {
            is_releasing |= matches!(command.operation, Operation::Release(_));
            let is_open = matches!(command.operation, Operation::Open(_));
            assert!(!(is_releasing && is_open), "an open may overtake a release");
            let (issued, last) = disk.execute(command.operation, random);
            (issued.into_iter().chain([last])).for_each(|it| stream.complete(command.ticket, it));
        }
    }
}

/// Ranges that do not overlap, in the order of their numbers or at random.
fn random_hints(random: &mut Rng) -> Vec<(Name, Range<u64>)> {
    let files = random.choice([1, 7, 200]).unwrap();
    let hint = |number: u64| {
        let (start, length) = ((number / files) << 22, random.u64(1..64 << 10));
        (
            format!("/{}", number % files).as_str().into(),
            start..start + length,
        )
    };
    let mut hints: Vec<_> = (0..200).map(hint).collect();
    if random.bool() {
        random.shuffle(&mut hints);
    }
    hints
}

#[test]
fn a_reader_finds_all_its_hints_fetched_once_within_the_budget_and_the_memory() {
    for seed in 0..20 {
        let mut random = Rng::with_seed(seed);
        let budget = Budget::new(random.choice([1 << 20, 1 << 30]).unwrap(), None);
        let spare_bytes = random.choice([2 << 20, 1 << 30]).unwrap();
        let mut disk = Disk {
            device: Some(random_device(1, &mut random)),
            ..Disk::default()
        };
        let mut stream = Stream::new(&Quotas::new(&budget), Coverage::default(), 2, 0);
        let hints = random_hints(&mut random);
        stream.set_spare_memory(spare_bytes);
        stream.add(hints.clone(), 0).unwrap();
        for ((path, range), now_ns) in hints.into_iter().zip((0..).step_by(10_000_000)) {
            // A file's first open tells its size and its device, and the window may grow by that.
            (0..2).for_each(|_| work(&mut stream, &mut disk, &mut random, now_ns));
            assert!(
                disk.has(&path, Pages::holding(&range)),
                "seed {seed}: {path} {range:?}"
            );
            assert!(budget.granted() <= budget.limit(), "seed {seed}");
            let cached: u64 = disk.cached.values().map(|it| it.bytes()).sum();
            assert!(cached <= spare_bytes, "seed {seed}");
            let read = Event {
                op: Op::Read,
                path,
                offset: range.start,
                length: range.end - range.start,
                ..Event::default()
            };
            stream.observe(&[read], |_, _| true, now_ns);
        }
        stream.close();
        assert_eq!(
            (budget.granted(), stream.account.wasted_bytes),
            (0, 0),
            "seed {seed}"
        );
    }
}

#[test]
fn nothing_is_fetched_after_a_cancel() {
    for seed in 0..20 {
        let mut random = Rng::with_seed(seed);
        let budget = Budget::new(1 << 30, None);
        let mut disk = Disk {
            device: Some(random_device(1, &mut random)),
            ..Disk::default()
        };
        let mut stream = Stream::new(&Quotas::new(&budget), Coverage::default(), 2, 0);
        stream.set_spare_memory(1 << 30);
        stream.add(random_hints(&mut random), 0).unwrap();
        stream.update(1, 0);
        let under_way: Vec<_> = std::iter::from_fn(|| stream.next_command(0)).collect();
        assert!(!under_way.is_empty());
        stream.cancel();
        for command in under_way {
            stream.complete(
                command.ticket,
                disk.execute(command.operation, &mut random).1,
            );
        }
        work(&mut stream, &mut disk, &mut random, 0);
        assert_eq!(
            (disk.commanded.len(), budget.granted()),
            (0, 0),
            "seed {seed}"
        );
    }
}
