use std::sync::Arc;

use super::*;
use crate::Pages;
use crate::event::{Event, Op};
use crate::schedule::{Check, PredictionId};
use crate::table::{
    Action, Builder, Episode, Follower, Micros, Rule, Start, Step, Stream, Table, Variant,
};

const MIB: u32 = 256;

/// Drives a planner, and spells its advice as words.
struct Driver {
    planner: Planner,
    now_ns: i64,
    held: foldhash::HashSet<PredictionId>,
}

impl Driver {
    fn new(table: Table) -> Self {
        let mut planner = Planner::default();
        planner.set_table(Arc::new(IndexedTable::new(table)));
        Self {
            planner,
            now_ns: 0,
            held: Default::default(),
        }
    }

    fn is_held(&self, id: PredictionId) -> bool {
        self.planner
            .prediction(id)
            .is_some_and(|it| it.policy().depth == 0)
    }

    fn feed(&mut self, event: Event) -> String {
        self.now_ns += 1000;
        self.planner.observe(&Event {
            time_ns: self.now_ns,
            ..event
        });
        self.wait(0)
    }

    fn does(&mut self, pid: u32, op: Op, path: &str) -> String {
        self.feed(Event {
            op,
            pid,
            ppid: pid / 10,
            path: path.into(),
            ..Event::default()
        })
    }

    fn wait(&mut self, millis: i64) -> String {
        self.now_ns += millis * 1_000_000;
        // Nothing is cached here, so samples find something missing.
        for _ in 0..2 {
            self.planner.tick(self.now_ns);
            let ids: Vec<_> = self.planner.predictions().map(|it| it.0).collect();
            (ids.into_iter()).for_each(|id| self.planner.record_check(id, Check::COLD));
        }
        let advice = self.planner.take_advice();
        let words = advice.into_iter().flat_map(|advice| match advice {
            Advice::Fetch(id, table, steps) => {
                let prediction = self.planner.prediction(id).unwrap();
                let name = |step: &Step| prediction.bind(table.file(step.file)).path.to_string();
                steps.iter().map(name).collect()
            }
            Advice::Read(_, files, _) => files.iter().map(|it| it.0.path.to_string()).collect(),
            Advice::Change(id) if self.is_held(id) && self.held.insert(id) => vec!["HOLD".into()],
            Advice::Cancel(_) | Advice::End(..) => vec!["CANCEL".into()],
            Advice::Change(_) | Advice::Begin(_) | Advice::Repeat(_) | Advice::Sample(..) => vec![],
        });
        words.collect::<Vec<_>>().join(" ")
    }
}

fn steps(builder: &mut Builder, files: &str, pages: u32) -> Vec<Step> {
    let step = |path: &str| Step {
        file: builder.file(&path.into(), None),
        action: Action::Read([Pages::new(0, pages)].into()),
        probability: 1.0,
        due: Micros(0),
    };
    files.split(' ').map(step).collect()
}

/// Adds a launch of the first of each variant's files.
fn launch(builder: &mut Builder, variants: &[(f32, &str)], pages: u32) {
    let variants: Vec<Variant> = (variants.iter())
        .map(|&(weight, files)| Variant {
            weight,
            seen_ns: 0,
            steps: steps(builder, files, pages),
            followers: vec![],
        })
        .collect();
    let triggers = vec![variants[0].steps[0].file];
    builder.table.episodes.push(Episode {
        start: Start::Launch,
        user: 0,
        triggers,
        variants,
    });
}

fn driver(episodes: &[&[(f32, &str)]]) -> Driver {
    let mut builder = Builder::default();
    episodes
        .iter()
        .for_each(|variants| launch(&mut builder, variants, 1));
    Driver::new(builder.table)
}

#[test]
fn a_launch_is_asked_for_whole_at_the_entry_of_execve_and_only_once() {
    let mut driver = driver(&[&[(1.0, "cc a b c d e f g h i j")]]);
    assert_eq!(driver.does(1, Op::Launch, "cc"), "cc a b c d e f g h i j");
    assert_eq!(driver.does(1, Op::Exec, "cc"), "");
    assert_eq!(driver.does(1, Op::Exit, ""), "CANCEL");
}

#[test]
fn a_scripts_own_files_wait_for_the_open_that_names_the_script() {
    let mut driver = driver(&[&[(3.0, "py libc a.py a1 a2"), (2.0, "py libc b.py b1 b2")]]);
    assert_eq!(driver.does(1, Op::Exec, "py"), "py libc");
    assert_eq!(driver.does(1, Op::Open, "b.py"), "b.py b1 b2");
}

#[test]
fn a_favourite_that_proves_wrong_is_cancelled() {
    let mut driver = driver(&[&[(20.0, "py a.py a1"), (1.0, "py b.py b1")]]);
    assert_eq!(driver.does(1, Op::Exec, "py"), "py a.py a1");
    assert_eq!(driver.does(1, Op::Open, "b.py"), "CANCEL py b.py b1");
}

#[test]
fn a_program_that_departs_is_held_until_it_returns() {
    let mut driver = driver(&[&[(1.0, "cc a b c d e f")]]);
    driver.does(1, Op::Exec, "cc");
    for path in ["b", "c", "d", "e", "f"] {
        driver.does(1, Op::Open, path);
    }
    let said = ["x", "x", "y", "z"].map(|path| driver.does(1, Op::Open, path));
    assert_eq!(said, ["", "", "", "HOLD"]);
    driver.does(1, Op::Open, "a");
    assert!(!driver.is_held(PredictionId(1)));
}

#[test]
fn a_prediction_that_is_wrong_from_the_start_is_held_at_once() {
    let mut driver = driver(&[&[(1.0, "cc a b")]]);
    driver.does(1, Op::Exec, "cc");
    assert_eq!(driver.does(1, Op::Open, "x"), "HOLD");
}

#[test]
fn the_planner_stays_a_bounded_distance_ahead() {
    let mut builder = Builder::default();
    launch(&mut builder, &[(1.0, "a b c d")], 128 * MIB);
    let mut driver = Driver::new(builder.table);
    assert_eq!(driver.does(1, Op::Exec, "a"), "a b");
    let read = Event {
        op: Op::Read,
        pid: 1,
        path: "a".into(),
        length: 128 << 20,
        ..Event::default()
    };
    assert_eq!(driver.feed(read), "c");
}

#[test]
fn a_child_asks_only_for_what_its_parent_has_not() {
    let mut driver = driver(&[&[(1.0, "make cc a")], &[(1.0, "cc a b")]]);
    assert_eq!(driver.does(1, Op::Exec, "make"), "make cc a");
    assert_eq!(driver.does(11, Op::Exec, "cc"), "b");
    assert_eq!(driver.does(2, Op::Exec, "cc"), "cc a b");
}

#[test]
fn a_launch_outlives_its_launcher_and_ends_when_it_falls_quiet() {
    let mut driver = driver(&[&[(1.0, "app a")]]);
    driver.does(1, Op::Exec, "app");
    driver.does(11, Op::Fork, "");
    assert_eq!(driver.does(1, Op::Exit, ""), "");
    assert_eq!(driver.wait(9_000), "");
    assert_eq!(driver.wait(2_000), "CANCEL");
    assert_eq!(driver.planner.deadline_ns(), None);
}

#[test]
fn the_usual_next_program_is_asked_for_once_this_one_has_settled() {
    let mut builder = Builder::default();
    launch(&mut builder, &[(3.0, "edit a")], 1);
    launch(&mut builder, &[(3.0, "build b")], 1);
    launch(&mut builder, &[(3.0, "game g")], 1);
    builder.table.episodes[0].variants[0].followers = [(1, 0.9), (2, 0.2)]
        .map(|(episode, probability)| Follower {
            episode,
            variant: 0,
            probability,
            after: Micros(1),
        })
        .into();
    let mut driver = Driver::new(builder.table);
    driver.does(1, Op::Exec, "edit");
    assert_eq!(driver.wait(100), "");
    assert_eq!(driver.wait(100), "build b");
    assert_eq!(driver.wait(1000), "");
}

#[test]
fn a_burst_needs_silence_before_it() {
    let mut builder = Builder::default();
    launch(&mut builder, &[(2.0, "menu icon")], 1);
    builder.table.episodes[0].start = Start::Burst;
    let mut driver = Driver::new(builder.table);
    driver.does(1, Op::Open, "other");
    assert_eq!(driver.does(1, Op::Open, "menu"), "");
    driver.wait(2000);
    assert_eq!(driver.does(1, Op::Open, "menu"), "menu icon");
}

#[test]
fn a_burst_ends_when_its_process_becomes_another_program() {
    let mut builder = Builder::default();
    launch(&mut builder, &[(2.0, "passwd group")], 1);
    builder.table.episodes[0].start = Start::Burst;
    let mut driver = Driver::new(builder.table);
    assert_eq!(driver.does(1, Op::Open, "passwd"), "passwd group");
    assert_eq!(driver.does(11, Op::Exec, "child"), "");
    assert_eq!(driver.does(1, Op::Exec, "command"), "CANCEL");
}

#[test]
fn rules_match_the_latest_references_of_their_stream() {
    let mut builder = Builder::default();
    let context = steps(&mut builder, "a b", 1)
        .iter()
        .map(|step| step.file)
        .collect();
    let steps = steps(&mut builder, "c", 1);
    builder.table.rules.push(Rule { context, steps });
    builder.table.filtered = true;
    for (stream, expected) in [(Stream::Process, "c"), (Stream::Global, "")] {
        let mut driver = Driver::new(Table {
            stream,
            ..builder.table.clone()
        });
        driver.does(1, Op::Open, "a");
        driver.does(1, Op::Open, "/proc/self/maps");
        driver.does(2, Op::Open, "x");
        assert_eq!(driver.does(1, Op::Open, "b"), expected);
    }
}

#[test]
fn a_program_that_runs_itself_has_not_departed() {
    let mut builder = Builder::default();
    launch(&mut builder, &[(1.0, "cc a")], 1);
    builder.table.episodes[0].variants[0].steps.remove(0);
    let mut driver = Driver::new(builder.table);
    assert_eq!(driver.does(1, Op::Launch, "cc"), "a");
    assert_eq!(driver.does(1, Op::Exec, "cc"), "");
    assert_eq!(driver.does(1, Op::Open, "x"), "HOLD");
}

#[test]
fn a_launch_goes_on_with_its_own_table_until_two_newer_ones_are_in_use() {
    let mut driver = driver(&[&[(3.0, "py a.py a1"), (2.0, "py b.py b1")]]);
    let other = || Arc::clone(self::driver(&[&[(1.0, "cc")]]).planner.table());
    driver.does(1, Op::Exec, "py");
    (0..10).for_each(|_| drop(driver.planner.set_table(other())));
    assert_eq!(driver.does(1, Op::Open, "b.py"), "b.py b1");
    for (pid, expected) in [(2, ""), (3, "CANCEL")] {
        driver.does(pid, Op::Exec, "cc");
        driver.planner.set_table(other());
        assert_eq!(driver.wait(0), expected);
    }
}

#[test]
fn a_launch_follows_its_files_to_each_new_folder() {
    let learned = "/bin/py /r/1.0/main /r/1.0/lib/a /s/1a2b-x/lib/b /s/1a2b-x/lib/c /etc/d";
    let mut driver = driver(&[&[(3.0, learned)]]);
    driver.does(1, Op::Exec, "/bin/py");
    assert_eq!(
        driver.does(1, Op::Open, "/r/1.1/main"),
        "CANCEL /bin/py /r/1.1/main /r/1.1/lib/a /s/1a2b-x/lib/b /s/1a2b-x/lib/c /etc/d"
    );
    assert_eq!(driver.does(1, Op::Open, "/r/1.1/lib/a"), "");
    let again = driver.does(1, Op::Open, "/s/9z8y-x/lib/b");
    assert!(
        again.ends_with("/s/9z8y-x/lib/b /s/9z8y-x/lib/c /etc/d"),
        "{again}"
    );
}

#[test]
fn the_next_files_of_a_numbered_series_confirm_nothing() {
    let mut driver = driver(&[&[(3.0, "/view /p/1.jpg /p/2.jpg /p/3.jpg")]]);
    driver.does(1, Op::Exec, "/view");
    assert_eq!(driver.does(1, Op::Open, "/p/7.jpg"), "HOLD");
    assert_eq!(driver.does(1, Op::Open, "/p/8.jpg"), "");
}

#[test]
fn a_burst_or_a_rule_is_accounted_to_the_process_and_not_to_the_folder_that_it_opened() {
    let mut builder = Builder::default();
    launch(&mut builder, &[(2.0, "/photos /photos/a")], 1);
    builder.table.episodes[0].start = Start::Burst;
    let steps = steps(&mut builder, "/photos/b", 1);
    let context = builder.table.episodes[0].triggers.clone();
    builder.table.rules.push(Rule { context, steps });
    let mut driver = Driver::new(builder.table);
    driver.feed(Event {
        pid: 7,
        comm: crate::event::Comm::new(b"viewer"),
        path: "/photos".into(),
        ..Event::default()
    });
    let predictions = driver.planner.predictions();
    let programs: Vec<String> = predictions.map(|it| it.1.program.to_string()).collect();
    assert_eq!(programs, ["viewer", "viewer"]);
}

#[test]
fn episodes_under_way_share_the_window() {
    let mut builder = Builder::default();
    launch(&mut builder, &[(1.0, "a b c d e f")], MIB);
    launch(&mut builder, &[(1.0, "u v w x y z")], MIB);
    let mut driver = Driver::new(builder.table);
    driver.planner.ahead_bytes = Some(4 << 20);
    assert_eq!(driver.does(1, Op::Launch, "a"), "a b c d");
    assert_eq!(driver.does(2, Op::Launch, "u"), "u v");
}
