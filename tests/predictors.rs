//! `train`, `evaluate` and `groups`, as a user runs them.

mod common;

use std::process::Command;

use analyzer::predictors::Spec;
use engine::event::Event;
use engine::table::{Stream, Table};
use serde_json::Value;
use tempfile::TempDir;

const EXAMPLE: &str = "ABABABACABACABADADADA";

/// A folder to run the binary in.
struct Setup(TempDir);

impl Setup {
    /// With a trace `t` of the letters of `text`.
    fn with(text: &str) -> Self {
        let setup = Self(common::scratch());
        setup.add("t", "one", "/data", text);
        setup
    }

    /// One process of `host` opens a file in `folder` for each letter, a second apart.
    fn add(&self, trace: &str, host: &str, folder: &str, text: &str) {
        let events = text.chars().zip(0..).map(|(letter, second)| Event {
            time_ns: second * 1_000_000_000,
            pid: 7,
            path: format!("{folder}/{letter}").as_str().into(),
            ..Event::default()
        });
        common::write_trace(&self.0.path().join(trace), host, events);
    }

    fn command(&self, arguments: &str) -> Command {
        common::forefetch_in(&self.0, arguments)
    }

    fn text(&self, arguments: &str) -> String {
        common::succeeds(&mut self.command(arguments))
    }

    fn json(&self, arguments: &str) -> Value {
        common::json(&mut self.command(arguments))
    }

    /// References, correct and incorrect of the best result.
    fn counts(&self, arguments: &str) -> [u64; 3] {
        let report = self.json(arguments);
        ["references", "correct", "incorrect"]
            .map(|key| report["results"][0][key].as_u64().unwrap())
    }

    fn assert_refused(&self, arguments: &str, cause: &str) {
        let output = self.command(arguments).output().unwrap();
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success(), "{arguments}");
        let first_line = message.lines().next().unwrap();
        assert!(first_line.contains(cause), "{arguments}: {message}");
    }

    fn table(&self, name: &str) -> Table {
        store::table::load(&self.0.path().join(name)).unwrap()
    }
}

#[test]
fn the_papers_example_is_scored_exactly_from_a_list() {
    let setup = Setup(common::scratch());
    let list: String = EXAMPLE.chars().flat_map(|letter| [letter, '\n']).collect();
    std::fs::write(setup.0.path().join("list"), list).unwrap();
    setup.text("import list -o t");
    for (spec, correct, incorrect) in [
        ("first-successor", 11, 5),
        ("last-successor", 11, 5),
        ("noah:m=2", 8, 4),
        ("fss:m=3", 4, 5),
        ("recent-popularity:k=2,n=4", 7, 5),
    ] {
        let counts = setup.counts(&format!("evaluate t --predictor {spec}"));
        assert_eq!(counts, [21, correct, incorrect], "{spec}");
    }
}

#[test]
fn the_live_agent_runs_the_table_of_every_predictor_and_of_groups() {
    if !common::needs_root() {
        return;
    }
    let setup = Setup(common::scratch());
    let folder = setup.0.path().join("data");
    setup.add("t", "one", folder.to_str().unwrap(), &"AB".repeat(12));
    let [first, second] = ["A", "B"].map(|name| folder.join(name));
    common::write_cold_file(&first, 4096);
    common::write_cold_file(&second, 64 << 10);
    // Looking at the file opens it, which under this name triggers nothing.
    let unwatched = setup.0.path().join("unwatched");
    std::fs::hard_link(&second, &unwatched).unwrap();
    let mut agent = setup.command("agent --under data --on-battery full --socket ./socket");
    let mut agent = common::Running::start(&mut agent);
    agent.wait_for_log("listening on");

    let specs = Spec::trainable().filter(|it| it.name() != "none");
    let trainings = specs.map(|spec| format!("train --predictor {spec}"));
    for training in trainings.chain(["groups".into()]) {
        setup.text(&format!("{training} t -o table"));
        setup.text("push --empty --socket ./socket");
        common::evict(&unwatched);
        setup.text("push table --socket ./socket");
        assert_eq!(common::loaded_bytes(&unwatched), 0);
        eprintln!("with the table of `{training}`");
        std::fs::File::open(&first).unwrap();
        common::wait_until_loaded(&unwatched);
    }
}

#[test]
fn a_sweep_is_ranked_for_each_alpha() {
    let setup = Setup::with(EXAMPLE);
    let report = setup.json("evaluate t --predictor fss:m=1..20 --alpha 0,1");
    let results = report["results"].as_array().unwrap();
    assert_eq!(results.len(), 40);
    let rate = |result: &Value| result["effective_success_rate"].as_f64();
    for ranked in results.chunks(20) {
        assert!(ranked.is_sorted_by(|a, b| rate(a) >= rate(b)));
    }
    let third = results
        .iter()
        .rfind(|r| r["predictor"] == "fss:m=3")
        .unwrap();
    assert_eq!([&third["correct"], &third["incorrect"]], [4, 5]);
    assert!((rate(third).unwrap() * 21.0 + 1.0).abs() < 1e-9);

    let table = setup.text("evaluate t --predictor fss:m=1..20");
    assert!(
        table.lines().nth(2).unwrap().starts_with("fss:m=1 "),
        "{table}"
    );
}

#[test]
fn every_way_of_splitting_tests_on_the_later_period_alone() {
    let setup = Setup::with("ABABABACACAB");
    for when in ["50%", "6s", "1970-01-01T00:00:06Z"] {
        let counts = setup.counts(&format!(
            "evaluate t --predictor last-successor --split {when}"
        ));
        assert_eq!(counts, [6, 2, 2], "{when}");
    }
    setup.add("later", "one", "/data", "BAB");
    let counts = setup.counts("evaluate t --predictor last-successor --test later");
    assert_eq!(counts, [3, 2, 0]);
    setup.assert_refused("evaluate t --split 1h", "no reference lies after");
}

#[test]
fn one_table_is_trained_on_many_hosts() {
    let setup = Setup::with("AB");
    setup.add("t", "two", "/data", "CD");
    setup.add("u", "three", "/data", "EF");
    let report = setup.json("train t u -o table --predictor last-successor --stream process");
    assert_eq!([&report["hosts"], &report["rules"]], [3, 3]);
    assert_eq!(setup.table("table").stream, Stream::Process);
}

#[test]
fn training_goes_on_from_a_table_of_the_same_predictor() {
    let setup = Setup::with("AB");
    setup.add("u", "one", "/data", "CD");
    setup.text("train t -o table --predictor ppm");
    setup.text("train u -o table --predictor ppm --resume table");
    setup.assert_refused("train u -o table --resume table", "trained with ppm");
    assert_eq!(setup.table("table").rules.len(), 2);
}

#[test]
fn a_trace_with_nothing_to_learn_is_refused_and_the_old_table_stays() {
    let setup = Setup::with(EXAMPLE);
    setup.text("train t -o table");
    let before = setup.table("table");
    setup.add("pseudo", "one", "/proc", EXAMPLE);
    std::fs::create_dir(setup.0.path().join("void")).unwrap();
    for command in ["train -o table", "evaluate", "groups -o table"] {
        setup.assert_refused(&format!("{command} pseudo"), "--no-filter");
        setup.assert_refused(&format!("{command} void"), "is empty");
    }
    assert_eq!(setup.table("table"), before);
    assert_eq!(setup.counts("evaluate pseudo --no-filter")[0], 21);
}

#[test]
fn bad_arguments_are_refused_with_their_cause() {
    let setup = Setup::with(EXAMPLE);
    setup.assert_refused("train t -o t", "is a folder");
    setup.assert_refused("train t -o part.parquet", "part of a trace");
    setup.assert_refused("train t -o nowhere/table", "cannot write");
    setup.assert_refused("train t -o table --predictor fss:m=1..3", "one value");
    setup.assert_refused("evaluate t --alpha -1", "a number from 0");
    setup.assert_refused("evaluate t --predictor lru", "choose from");
}

#[test]
fn groups_are_written_as_lists_and_as_a_table() {
    let setup = Setup::with("ABC1ABC2ABC3");
    let report = setup.json("groups t -m 2 -o table --lists lists");
    assert_eq!(report["groups"][0]["lifetime_s"], 3.0);
    let list = std::fs::read_to_string(setup.0.path().join("lists/group-0001.txt")).unwrap();
    assert_eq!(list, "/data/A\n/data/B\n/data/C\n");
    assert_eq!(setup.table("table").rules.len(), 3);
    assert!(setup.text("groups t").starts_with("no groups"));
}
