//! The scores, on sequences small enough to count by hand. Other tests share the helpers.

use engine::event::{Flags, Op};
use engine::table::Stream;

use super::*;

pub const MS: i64 = 1_000_000;

pub fn open(pid: u32, path: &str, time_ns: i64) -> Event {
    Event {
        pid,
        path: path.into(),
        time_ns,
        ..Event::default()
    }
}

/// One process opens a file for each letter, a millisecond apart.
pub fn letters(text: &str) -> Vec<Event> {
    (text.chars().zip(0..))
        .map(|(letter, n)| open(1, &letter.to_string(), n * MS))
        .collect()
}

pub fn case(spec: &str, stream: Stream) -> Case {
    Case {
        spec: spec.parse().unwrap(),
        stream,
        alpha: 0.5,
        lookahead: None,
    }
}

pub fn run(case: Case, events: &[Event]) -> Score {
    let mut evaluation = Evaluation::new([case], true, Duration::from_millis(2));
    for event in events {
        evaluation.observe(event, Role::Online);
    }
    evaluation.finish().remove(0)
}

pub fn score(spec: &str, text: &str) -> Score {
    run(case(spec, Stream::Global), &letters(text))
}

#[test]
fn the_worked_example_comes_out_exactly() {
    for (spec, expected) in [
        ("none", (0, 0)),
        ("first-successor", (11, 5)),
        ("last-successor", (11, 5)),
        ("noah:m=2", (8, 4)),
        ("fss:m=3", (4, 5)),
        ("recent-popularity:k=2,n=4", (7, 5)),
    ] {
        let score = score(spec, "ABABABACABACABADADADA");
        assert_eq!(score.references, 21);
        assert_eq!((score.correct, score.incorrect), expected, "{spec}");
    }
}

#[test]
fn the_rates_follow_from_the_counts() {
    let score = score("noah:m=2", "ABABABACABACABADADADA");
    assert_eq!(score.success_per_reference, 8.0 / 21.0);
    assert_eq!(score.success_per_prediction, Some(8.0 / 12.0));
    assert_eq!(score.effective_success_rate, 6.0 / 21.0);
    assert_eq!(score.predictions_per_open, 12.0 / 21.0);
    assert_eq!(score.lead_time_s, Some(0.001));
    assert_eq!(score.on_time, Some(1.0));
}

#[test]
fn a_set_is_scored_apart_from_its_likeliest() {
    // The last A predicts B (2 of 3) and C (1 of 3); the two before it predict B alone.
    let score = score("ppm:order=1", "ABABACAC");
    assert_eq!((score.correct, score.incorrect), (2, 2));
    assert_eq!((score.set_correct, score.set_incorrect), (3, 1));
    assert_eq!(score.predictions, 5);
}

#[test]
fn a_late_prediction_is_accurate_within_the_lookahead() {
    let accuracy = |lookahead| {
        let case = Case {
            lookahead,
            ..case("last-successor", Stream::Global)
        };
        let score = run(case, &letters("ABACB"));
        (score.accuracy, score.lead_time_s)
    };
    assert_eq!(accuracy(None), (Some(0.0), None));
    assert_eq!(accuracy(Some(2)), (Some(1.0), Some(0.002)));
}

#[test]
fn failed_opens_reads_and_pseudo_files_are_not_references() {
    let mut events = letters("ABC");
    events[0].errno = 2;
    events[1].op = Op::Read;
    events.push(open(1, "/proc/self/maps", 0));
    assert_eq!(run(case("none", Stream::Global), &events).references, 1);
}

#[test]
fn the_process_stream_takes_interleaved_processes_apart() {
    let mut events = letters("ABABAB");
    for n in 0..6 {
        events.insert(2 * n, open(2, &format!("once{n}"), 0));
    }
    let correct = |stream| run(case("last-successor", stream), &events).correct;
    assert_eq!((correct(Stream::Global), correct(Stream::Process)), (0, 3));
}

#[test]
fn a_reused_pid_starts_a_new_stream() {
    let mut events = letters("ABAB");
    let exit = Event {
        op: Op::Exit,
        ..open(1, "", 0)
    };
    events.insert(3, exit);
    let score = run(case("last-successor", Stream::Process), &events);
    assert_eq!((score.correct, score.incorrect), (0, 0));
}

#[test]
fn a_model_under_test_learns_nothing() {
    let mut evaluation = Evaluation::new(
        [case("last-successor", Stream::Global)],
        true,
        Duration::ZERO,
    );
    for (text, role) in [("AB", Role::Train), ("ACACAB", Role::Test)] {
        (letters(text).iter()).for_each(|event| evaluation.observe(event, role));
        evaluation.end_stream();
    }
    let score = evaluation.finish().remove(0);
    assert_eq!(
        (score.references, score.correct, score.incorrect),
        (6, 1, 2)
    );
}

#[test]
fn only_a_prediction_that_comes_a_latency_ahead_is_in_time() {
    // Each launch waits for ten files, a millisecond apart, and the latency is two.
    let event = |launch: u32, step: u32| Event {
        op: match step {
            0 => Op::Exec,
            10 => Op::Exit,
            _ => Op::Open,
        },
        flags: Flags::WAITED,
        path: if step == 10 {
            "".into()
        } else {
            format!("/{}", char::from(b'a' + step as u8))
                .as_str()
                .into()
        },
        ..open(launch + 1, "", i64::from(launch * 1100 + step) * MS)
    };
    let events: Vec<Event> = (0..10)
        .flat_map(|it| (0..=10).map(move |step| event(it, step)))
        .collect();
    let [auto, next] = ["auto", "last-successor"].map(|it| run(case(it, Stream::Process), &events));
    assert_eq!((auto.cold_bytes, next.cold_bytes), (100 * 4096, 100 * 4096));
    // The first launch is new, and the program and its first file come too soon.
    assert!(
        auto.correct >= 80 && (0.7..=0.72).contains(&auto.cold_bytes_in_time.unwrap()),
        "{auto:?}"
    );
    assert_eq!((next.correct, next.cold_bytes_in_time), (9 * 9, Some(0.0)));
}
