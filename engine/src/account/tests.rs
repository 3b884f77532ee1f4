use super::book::{Book, Key, Owner, Settlement, Standing, Yield};
use super::ledger::Ledger;
use super::trials::{Trials, Wait};
use crate::Source;
use crate::event::{Event, Flags, Op};
use crate::table::{Builder, Episode, Start};
use crate::tuning::account::{HALF_LIFE, HELD_BACK_ONE_IN, MAX_RECORDS};

fn key(source: Source, uid: u32) -> Key {
    let (owner, mount) = (Owner::of(&"/bin/a".into(), uid), "/".into());
    Key {
        source,
        owner,
        mount,
    }
}

/// A letter for each trigger: it ran in full, shrunk, or not at all. It then gains its `net_s`.
fn run(book: &mut Book, key: &Key, nets_s: &[f64]) -> String {
    let turn = |&net_s: &f64| {
        let standing = book.admit(key, 0);
        let (letter, share) = match standing {
            Standing::Pays => ('X', 1.0),
            Standing::Shrunk => ('x', 0.5),
            Standing::Stopped(_) => ('.', 0.0),
        };
        let settlement = Settlement {
            as_standing: standing,
            outcome: Yield::new(0.0, net_s * share),
            is_measured: false,
            waited_s: 10.0 * net_s.abs(),
        };
        book.settle(key.clone(), settlement, 0);
        letter
    };
    nets_s.iter().map(turn).collect()
}

#[test]
fn what_loses_shrinks_then_stops_and_is_tried_ever_more_rarely_until_it_pays_again() {
    let (mut book, key) = (Book::default(), key(Source::Launches, 0));
    assert_eq!(run(&mut book, &key, &[-0.1; 21]), "Xx......x............");
    assert_eq!(run(&mut book, &key, &[1.0; 3]), "xXX");
}

#[test]
fn a_long_record_of_gains_excuses_one_loss_and_many_trifles_but_not_a_change() {
    let (mut book, key) = (Book::default(), key(Source::Launches, 0));
    run(&mut book, &key, &[1.0; 50]);
    assert!(!run(&mut book, &key, &[-0.002; 30]).contains(['x', '.']));
    run(&mut book, &key, &[1.0; 50]);
    assert_eq!(run(&mut book, &key, &[-0.2, 1.0, 1.0, 1.0]), "XXXX");
    assert_eq!(run(&mut book, &key, &[-0.1; 5]), "XXx..");
}

#[test]
fn a_follower_that_is_right_half_of_the_time_goes_on() {
    let (mut book, key) = (Book::default(), key(Source::Followers, 0));
    let turns = run(&mut book, &key, &[3.0, 3.0, -1.0, -1.0].repeat(10));
    assert_eq!(turns, "X".repeat(40));
}

#[test]
fn a_loss_stops_no_other_source_user_program_or_mount() {
    let (mut book, lost) = (Book::default(), key(Source::Segments, 1));
    assert_eq!(run(&mut book, &lost, &[-1.0; 3]), "Xx.");
    let owner = Owner::of(&"/bin/b".into(), 1);
    for other in [
        key(Source::Scans, 1),
        key(Source::Segments, 2),
        Key {
            owner,
            ..lost.clone()
        },
        Key {
            mount: "/home".into(),
            ..lost.clone()
        },
    ] {
        assert_eq!(book.admit(&other, 0), Standing::Pays, "{other:?}");
    }
}

#[test]
fn the_book_is_bounded_and_keeps_the_greatest_losses() {
    let (mut book, worst) = (Book::default(), key(Source::Scans, 0));
    run(&mut book, &worst, &[-9.0]);
    for uid in 1..3 * MAX_RECORDS as u32 {
        run(&mut book, &key(Source::Scans, uid), &[-0.1]);
        assert!(book.records.len() <= MAX_RECORDS);
    }
    assert_eq!(book.admit(&worst, 0), Standing::Shrunk);
}

#[test]
fn a_debt_of_processor_time_decays_and_a_gain_buys_nothing_for_later() {
    let (mut book, owner) = (Book::default(), Owner::default());
    for (cost_s, gain_s) in [(1.0, 0.0), (0.0, 60.0), (0.5, 0.0)] {
        book.spend(Source::Watching, owner, Yield::new(cost_s, gain_s), 0);
    }
    let later_ns = HALF_LIFE[0].as_nanos() as i64;
    assert_eq!(
        [0, later_ns].map(|it| book.debt_s(Source::Watching, owner, it)),
        [0.5, 0.25]
    );
}

#[test]
fn only_what_the_table_names_is_stored() {
    let (mut ledger, mut builder) = (Ledger::default(), Builder::default());
    let known = key(Source::Scans, 0);
    let owner = Owner::of(&"/bin/excluded".into(), 0);
    for key in [
        Key {
            owner,
            ..known.clone()
        },
        Key {
            mount: "/private".into(),
            ..known.clone()
        },
        key(Source::Scans, 7),
        known.clone(),
    ] {
        run(&mut ledger.book, &key, &[-1.0]);
    }
    let triggers = vec![builder.file(&"/bin/a".into(), None)];
    builder.table.episodes.push(Episode {
        start: Start::Launch,
        user: 0,
        triggers,
        variants: Vec::new(),
    });
    let mut stored = ledger.stored();
    stored.keep_known(&builder.table);
    ledger.restore(stored);
    assert!(ledger.book.records.keys().eq([&known]));
}

/// Launches of one program on a disk of 8 ms.
#[derive(Default)]
struct Launches {
    trials: Trials,
    pid: u32,
}

const OWNER: fn() -> Owner = || Owner::named(b"a", 0);

impl Launches {
    /// It waits `wait_ms` for each of its `files`. With `claimed_ms` it is aided, and the ledger
    /// takes it to be saved that much. Returns whether it was held back instead.
    fn launch(&mut self, files: u32, wait_ms: u64, claimed_ms: Option<f64>) -> bool {
        self.pid += 1;
        let event = |op, path: &str| Event {
            op,
            pid: self.pid,
            path: path.into(),
            ..Event::default()
        };
        self.trials.observe(&event(Op::Exec, "/bin/a"), None);
        let is_held_back = claimed_ms.is_some() && self.trials.holds_back(OWNER(), self.pid, 0);
        assert_eq!(self.trials.is_held_back(self.pid), is_held_back);
        let claimed_ms = claimed_ms.filter(|_| !is_held_back);
        let wait = Wait {
            saved_s: claimed_ms.unwrap_or(0.0) * 1e-3,
            is_aided: claimed_ms.is_some(),
            latency_s: 0.008,
        };
        for file in 0..files {
            // Two threads wait for each file together.
            let read = Event {
                time_ns: i64::from(file) * 20_000_000,
                flags: Flags::WAITED,
                latency_ns: if is_held_back { 8 } else { wait_ms } * 1_000_000,
                ..event(Op::Read, &format!("/{file}"))
            };
            self.trials.observe(&read, Some(wait));
            self.trials.observe(
                &read,
                Some(Wait {
                    saved_s: 0.0,
                    ..wait
                }),
            );
        }
        self.trials.observe(&event(Op::Exit, ""), None);
        is_held_back
    }

    fn measured_ms(&self) -> Option<i64> {
        self.trials
            .measured_gain_s(OWNER())
            .map(|it| (it * 1e3).round() as i64)
    }
}

#[test]
fn two_launches_that_wait_longer_than_an_unaided_one_overrule_the_estimate() {
    let mut launches = Launches::default();
    launches.launch(100, 8, None);
    let measured = [(100, 10), (110, 10), (100, 8), (30, 10)].map(|(files, wait_ms)| {
        launches.launch(files, wait_ms, Some(5.0));
        launches.measured_ms()
    });
    // The third is as good as unaided, and the fourth is another job.
    assert_eq!(measured, [None, Some(-220), Some(-220), None]);
}

#[test]
fn at_most_one_launch_in_fifty_is_held_back_and_none_where_the_gain_is_clear() {
    let held_back = |wait_ms, claimed_ms| {
        let mut launches = Launches::default();
        let numbers: Vec<u32> = (0..1000)
            .filter(|_| launches.launch(20, wait_ms, Some(claimed_ms)))
            .collect();
        assert_eq!(launches.trials.held_back, numbers.len() as u64);
        numbers
    };
    assert_eq!(held_back(2, 6.0), []);
    let doubtful = held_back(7, 1.0);
    assert!(doubtful.len() >= 15 && doubtful[0] >= HELD_BACK_ONE_IN);
    assert!(
        doubtful
            .windows(2)
            .all(|it| it[1] - it[0] > HELD_BACK_ONE_IN)
    );
    // One unaided launch shows that the estimate was too low.
    assert_eq!(held_back(2, 0.1).len(), 1);
}
