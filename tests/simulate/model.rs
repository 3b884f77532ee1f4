use std::process::Command;

use crate::common::{fails, forefetch_in, json, succeeds};

fn model(words: &str) -> Command {
    forefetch_in(".", &format!("model {words}"))
}

#[test]
fn enough_cache_segments_spare_the_papers_disk_two_fifths_of_its_time() {
    let words = "--device cheetah --file-size 64KiB --request 8KiB --streams 8 --segments 3,8";
    let report = json(&mut model(words));
    let response = |at: usize| report["results"][at]["response_s"].as_f64().unwrap();
    assert!(
        (0.55..0.65).contains(&(response(1) / response(0))),
        "{report}"
    );
}

#[test]
fn one_setting_comes_with_its_alternatives() {
    let text = succeeds(&mut model("--device spindle --streams 8"));
    let (_, alternatives) = text.split_once("What if").unwrap();
    assert!(
        alternatives.contains("fcfs") && alternatives.contains("2.0 MiB"),
        "{text}"
    );
}

#[test]
fn the_errors_on_the_papers_tables_are_shown() {
    let report = json(&mut model("--paper"));
    assert_eq!(report["table_4"].as_array().unwrap().len(), 20);
}

#[test]
fn impossible_workloads_are_refused() {
    for (words, cause) in [
        ("--streams 0", "at least one stream"),
        ("--file-size 0", "at least one byte"),
        ("--request 1GiB", "larger than the file"),
        ("--device tape", "unknown device"),
    ] {
        let error = fails(&mut model(words));
        assert!(error.contains(cause), "{words}: {error}");
    }
}
