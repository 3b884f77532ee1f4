//! What `neural` can tell that a plain context cannot, one thing a test.

use engine::event::{Event, Op};
use engine::table::Stream;
use fastrand::Rng;

use crate::evaluate::tests::{MS, case, letters, open, run, score};
use crate::evaluate::{Case, Score};
use crate::predictors::{Key, Online};

/// A machine whose processes run one after another, watched by `neural`.
struct Machine {
    online: Online,
    random: Rng,
    last_pid: u32,
}

impl Machine {
    fn new() -> Self {
        Self {
            online: Online::new(&"neural".parse().unwrap(), Stream::Process, true),
            random: Rng::with_seed(7),
            last_pid: 1,
        }
    }

    fn word(&mut self) -> String {
        (0..8).map(|_| self.random.lowercase()).collect()
    }

    /// A child of `ppid` executes the first path and opens the rest. Which were predicted?
    fn launch(&mut self, ppid: u32, paths: &[&str]) -> Vec<bool> {
        self.last_pid += 1;
        let mut set = Vec::new();
        let refer = |(at, path): (usize, &&str)| {
            let event = Event {
                op: if at == 0 { Op::Exec } else { Op::Open },
                ppid,
                ..open(self.last_pid, path, 0)
            };
            self.online.predict(&event, &mut set);
            self.online.observe(&event);
            set.first().map(|named| named.file) == Some(Key::of(&event.path))
        };
        paths.iter().enumerate().map(refer).collect()
    }

    /// Whether `round` foresees what it is about in each of 20 tries, after 60 to learn from.
    fn learns(mut round: impl FnMut(&mut Self) -> bool) -> bool {
        let mut machine = Self::new();
        let outcomes: Vec<bool> = (0..80).map(|_| round(&mut machine)).collect();
        outcomes[60..].iter().all(|&hits| hits)
    }
}

#[test]
fn the_scripts_of_one_interpreter_are_told_apart_across_noise() {
    assert!(Machine::learns(|machine| {
        let (script, data) = [("/a.py", "/x"), ("/b.py", "/y")][machine.random.usize(..2)];
        let noise: Vec<_> = (0..20).map(|_| format!("/n/{}", machine.word())).collect();
        let mut paths = vec!["/python", script];
        paths.extend(noise.iter().map(String::as_str));
        paths.extend(["/common", data]);
        machine.launch(1, &paths).pop().unwrap()
    }));
}

#[test]
fn a_programs_parent_tells_what_it_will_do() {
    assert!(Machine::learns(|machine| {
        let (parent, data) = [("/make", "/x"), ("/cron", "/y")][machine.random.usize(..2)];
        machine.launch(1, &[parent]);
        machine.launch(machine.last_pid, &["/sh", "/libc", data]) == [true; 3]
    }));
}

#[test]
fn a_file_never_seen_is_named_after_a_siblings() {
    assert!(Machine::learns(|machine| {
        let stem = machine.word();
        machine.launch(1, &["/cc"]);
        let driver = machine.last_pid;
        machine.launch(driver, &["/cc1", &format!("/src/{stem}.c"), "/stdio.h"]);
        machine.launch(driver, &["/as", &format!("/obj/{stem}.o")]) == [true; 2]
    }));
}

#[test]
fn a_numbered_series_is_continued() {
    assert!(Machine::learns(|machine| {
        let (stem, first) = (machine.word(), machine.random.u32(100..900));
        let [a, b] = [first, first + 2].map(|n| format!("/{stem}{n}.png"));
        machine.launch(1, &["/view", &a, &b])[2]
    }));
}

#[test]
fn known_files_are_foreseen_in_alphabetical_order() {
    let mut machine = Machine::new();
    let names: Vec<_> = (0..200).map(|_| format!("/d/{}", machine.word())).collect();
    let mut paths: Vec<&str> = names.iter().map(String::as_str).collect();
    machine.launch(1, &paths);
    paths.sort_unstable();
    assert_eq!(machine.launch(1, &paths)[50..], [true; 150]);
}

#[test]
fn an_old_successor_gives_way_to_a_new_one() {
    let old = "ABC".repeat(300);
    let wrong = |text: &str| score("neural", text).incorrect;
    assert!(wrong(&(old.clone() + &"AXC".repeat(100))) - wrong(&old) <= 4);
}

#[test]
fn interleaved_processes_are_taken_apart_whatever_the_stream() {
    let mut random = Rng::with_seed(3);
    let mut programs = ["ABCDE", "EDCBA", "ACEBD"].map(|text| text.chars().cycle());
    let mut next = |_| {
        let pid = random.usize(..3);
        open(
            pid as u32 + 1,
            &programs[pid].next().unwrap().to_string(),
            0,
        )
    };
    let events: Vec<Event> = (0..1000).map(&mut next).collect();
    let score = run(case("neural", Stream::Global), &events);
    assert!(score.effective_success_rate > 0.95, "{score:?}");
}

/// After `A` comes `B` three times in five, and otherwise one of many.
fn uncertain(alpha: f64) -> Score {
    let mut random = Rng::with_seed(5);
    let mut pair = |_| match random.u32(..5) {
        0..3 => ['A', 'B'],
        _ => ['A', random.char('一'..'龍')],
    };
    let text: String = (0..2000).flat_map(&mut pair).collect();
    let case = Case {
        alpha,
        ..case("neural", Stream::Global)
    };
    run(case, &letters(&text))
}

#[test]
fn probabilities_come_true_as_often_as_they_say() {
    let score = uncertain(0.0);
    assert!(score.calibration_error.unwrap() < 0.03, "{score:?}");
}

#[test]
fn it_guesses_only_where_guessing_pays() {
    let (cheap, dear) = (uncertain(0.5), uncertain(9.0));
    assert!(cheap.correct > 3000, "{cheap:?}");
    assert!(dear.correct > 1900 && dear.incorrect < 30, "{dear:?}");
}

#[test]
fn each_file_is_expected_after_its_own_wait() {
    let events: Vec<Event> = (0..200)
        .flat_map(|n| [open(1, "A", n * 100 * MS), open(1, "B", (n * 100 + 1) * MS)])
        .collect();
    let score = run(case("neural", Stream::Global), &events);
    assert!(score.on_time.unwrap() > 0.98, "{score:?}");
}
