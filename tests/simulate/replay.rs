use std::path::Path;
use std::process::Command;

use engine::event::{Event, Flags};
use engine::profile::Profile;

use crate::common::{fails, forefetch, json, scratch, succeeds, write_trace};

/// Ten rounds through eight files of unknown size, as an imported list has them.
fn write_loop(trace: &Path) {
    let reference = |at: i64| Event {
        time_ns: at * 1000,
        path: (&*format!("/data/{}", at % 8)).into(),
        flags: Flags::UNTIMED,
        ..Event::default()
    };
    write_trace(trace, "host", (0..80).map(reference));
}

fn simulate(trace: &Path, words: &str) -> Command {
    let mut command = forefetch();
    command
        .arg("simulate")
        .arg(trace)
        .args(words.split_whitespace());
    command
}

#[test]
fn a_sweep_reports_each_combination() {
    let trace = scratch();
    write_loop(trace.path());
    let words = "--predictor none --predictor graph:lookahead=1..2 --cache 16KiB --cache 32KiB";
    let report = json(&mut simulate(trace.path(), words));
    let results = report["results"].as_array().unwrap();
    let column =
        |key: &str| -> Vec<u64> { results.iter().map(|r| r[key].as_u64().unwrap()).collect() };
    assert_eq!(column("cache_bytes"), [16384, 32768].repeat(3));
    assert_eq!(column("accesses"), [80; 6]);
    assert_eq!(column("misses")[..2], [80, 8]);
    assert_eq!(results[4]["predictor"], "graph:lookahead=2");
}

#[test]
fn a_profile_sets_the_time_of_a_miss() {
    let folder = scratch();
    let (trace, profile) = (folder.path().join("trace"), folder.path().join("slow.json"));
    write_loop(&trace);
    store::profile::save(&Profile::new("slow", 0.5, 8192.0, 1.0), &profile).unwrap();
    let report = json(simulate(&trace, "--predictor none --device").arg(&profile));
    assert_eq!(report["results"][0]["read_wait_s"], 8.0);
}

#[test]
fn a_trained_table_saves_wait_where_there_is_time_to_think() {
    let folder = scratch();
    let (trace, table) = (folder.path().join("trace"), folder.path().join("table"));
    write_loop(&trace);
    let train = ["train", "--predictor", "last-successor", "-o"];
    succeeds(forefetch().args(train).arg(&table).arg(&trace));
    let words = "--cache 16KiB --think 50ms --table";
    let report = json(simulate(&trace, words).arg(&table));
    assert_eq!(report["results"][0]["misses"], 1);
    let text = succeeds(simulate(&trace, words).arg(&table).arg("--detail"));
    assert!(
        text.contains("table:last-successor") && text.contains("lead time"),
        "{text}"
    );
}

#[test]
fn impossible_parameters_are_refused_before_the_trace_is_opened() {
    for (words, cause) in [
        ("--device floppy", "unknown device 'floppy'"),
        ("--cache 0", "holds no block"),
        ("--cache 1KiB", "holds no block"),
        ("--block 0", "a block cannot have 0 bytes"),
        ("--readahead 9TiB", "readahead_bytes"),
        ("--bandwidth 0", "bytes_per_s"),
        ("--train-every 0", "cannot be 0"),
    ] {
        let error = fails(&mut simulate(Path::new("absent"), words));
        assert!(error.contains(cause), "{words}: {error}");
    }
}
