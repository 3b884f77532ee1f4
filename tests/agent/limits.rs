//! What the agent leaves unfetched.

use std::path::{Path, PathBuf};

use crate::common::{
    MIB, MemoryCgroup, Pinned, evict, loaded_bytes, needs_root, wait_until, wait_until_loaded,
};
use crate::setup::{Setup, start_agent};

#[test]
fn what_is_resident_unlikely_or_excluded_is_not_fetched() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    std::fs::create_dir(setup.path("excluded")).unwrap();
    let files =
        ["warm", "unlikely", "excluded/below", "cold"].map(|name| setup.cold_file(name, MIB));
    let _warm = Pinned::file(&files[0]);
    let mut table = setup.learn(&files.each_ref().map(PathBuf::as_path), 1.0);
    table.episodes[0].variants[0].steps[1].probability = 0.1;
    let _agent = start_agent(
        setup
            .agent_command(&setup.save("table", &table))
            .args(["--exclude", "**/excluded"]),
    );
    let _launch = setup.launch("");
    assert_eq!(setup.status_when_idle(1)["fetched_bytes"], MIB);
    assert_eq!(files.map(|file| loaded_bytes(&file)), [MIB, 0, 0, MIB]);
}

/// An agent that may be 2 MiB ahead, with a table of eight files of 1 MiB.
fn throttled(setup: &Setup) -> (crate::common::Running, Vec<PathBuf>) {
    let files = setup.cold_files(8, MIB);
    let paths: Vec<&Path> = files.iter().map(PathBuf::as_path).collect();
    let table = setup.table("table", &paths);
    (
        start_agent(
            setup
                .agent_command(&table)
                .args(["--memory-budget", "2MiB"]),
        ),
        files,
    )
}

fn wait_for_fetched(setup: &Setup, bytes: usize) {
    wait_until("the agent to use its budget", || {
        setup.counter("fetched_bytes") >= bytes as u64
    });
}

#[test]
fn the_agent_keeps_within_its_budget_and_moves_on_with_the_program() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let (_agent, files) = throttled(&setup);
    let mut launch = setup.launch("cat 0 1 2 3 4 5 >/dev/null; read go");
    wait_for_fetched(&setup, MIB);
    assert!(files.iter().map(|file| loaded_bytes(file)).sum::<usize>() <= 2 * MIB);
    launch.go();
    wait_until_loaded(&files[6]);
}

#[test]
fn fetching_stops_when_the_program_exits_and_the_rest_counts_as_wasted() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let (_agent, files) = throttled(&setup);
    let launch = setup.launch("");
    wait_for_fetched(&setup, MIB);
    launch.finish();
    wait_until("nothing to be pending", || {
        setup.counter("pending_bytes") == 0
    });
    let status = setup.status_when_idle(1);
    assert_eq!(status["wasted_bytes"], status["fetched_bytes"]);
    assert!(files.iter().map(|file| loaded_bytes(file)).sum::<usize>() <= 2 * MIB);
}

#[test]
fn fetching_stops_when_the_program_departs_from_the_prediction() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let (_agent, files) = throttled(&setup);
    ["w", "x", "y", "z"]
        .into_iter()
        .for_each(|name| drop(setup.cold_file(name, 1)));
    let mut launch = setup.launch(": <w <x <y <z; : >departed; read go");
    wait_for_fetched(&setup, MIB);
    launch.go();
    wait_until("the program to depart", || setup.path("departed").exists());
    let fetched = setup.status_when_idle(1)["fetched_bytes"].clone();
    // Another process uses the pages, which gives the agent room to go on if it would.
    files
        .iter()
        .filter(|file| loaded_bytes(file) > 0)
        .collect::<Vec<_>>()
        .iter()
        .for_each(|file| drop(std::fs::read(file)));
    wait_until("the budget to be free", || {
        setup.counter("pending_bytes") == 0
    });
    assert_eq!(setup.status_when_idle(1)["fetched_bytes"], fetched);
}

#[test]
fn a_launch_whose_predictions_go_unused_shrinks_and_then_stops() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let data = setup.cold_file("data", 64 * MIB);
    let _agent = setup.agent(&setup.table("table", &[&data]));
    let [first, second, third] = [1, 2, 3].map(|round| {
        evict(&data);
        let launch = setup.launch("");
        setup.status_when_idle(round);
        launch.finish();
        wait_until("nothing to be pending", || {
            setup.counter("pending_bytes") == 0
        });
        loaded_bytes(&data)
    });
    assert_eq!((first, third), (64 * MIB, 0));
    assert!((1..first / 4).contains(&second), "{second}");
    assert_eq!(setup.counter("suppressed_triggers"), 1);
}

#[test]
fn the_agent_keeps_well_within_its_cgroups_limit_and_locks_no_memory() {
    let Some(cgroup) = MemoryCgroup::new(64 * MIB) else {
        return;
    };
    let setup = Setup::new();
    let large = setup.cold_file("large", 48 * MIB);
    let agent = setup.agent(&setup.table("table", &[&large]));
    cgroup.add(agent.pid());
    wait_until("the agent to notice its limit", || {
        setup.counter("budget_bytes") <= 16 * MIB as u64
    });
    let _launch = setup.launch("");
    wait_for_fetched(&setup, 4 * MIB);
    wait_until("the agent to stop", || {
        let before = loaded_bytes(&large);
        before as u64 == setup.counter("fetched_bytes") && before == loaded_bytes(&large)
    });
    assert!(loaded_bytes(&large) <= 16 * MIB);
    let status = std::fs::read_to_string(format!("/proc/{}/status", agent.pid())).unwrap();
    let locked = status
        .lines()
        .find_map(|line| line.strip_prefix("VmLck:"))
        .unwrap();
    assert_eq!(locked.trim(), "0 kB");
}
