//! What the agent leaves unfetched.

use std::path::{Path, PathBuf};

use crate::common::{evict, needs, needs_root, wait_until};
use crate::limited::Limited;
use crate::rig::{MIB, Rig, cached_bytes, start_agent, wait_until_cached};

#[test]
fn what_is_resident_unlikely_or_excluded_is_not_fetched() {
    if !needs_root() {
        return;
    }
    let rig = Rig::new();
    let files = ["warm", "unlikely", "excluded", "cold"].map(|name| rig.cold_file(name, MIB));
    std::fs::read(&files[0]).unwrap();
    let mut table = rig.learn(&files.each_ref().map(PathBuf::as_path), 1.0);
    table.episodes[0].variants[0].steps[1].probability = 0.1;
    let _agent = start_agent(
        rig.agent_command(&rig.save("table", &table))
            .args(["--exclude", "**/excluded"]),
    );
    let _launch = rig.launch("");
    assert_eq!(rig.settled(1)["fetched_bytes"], MIB);
    assert_eq!(files.map(|file| cached_bytes(&file)), [MIB, 0, 0, MIB]);
}

/// An agent that may be 2 MiB ahead, with a table of eight files of 1 MiB.
fn throttled(rig: &Rig) -> (crate::common::Running, Vec<PathBuf>) {
    let files: Vec<PathBuf> = (0..8)
        .map(|number| rig.cold_file(&number.to_string(), MIB))
        .collect();
    let paths: Vec<&Path> = files.iter().map(PathBuf::as_path).collect();
    let table = rig.table("table", &paths);
    (
        start_agent(rig.agent_command(&table).args(["--memory-budget", "2MiB"])),
        files,
    )
}

fn wait_for_fetched(rig: &Rig, bytes: usize) {
    wait_until("the agent to use its budget", || {
        rig.figure("fetched_bytes") >= bytes as u64
    });
}

#[test]
fn the_agent_keeps_within_its_budget_and_moves_on_with_the_program() {
    if !needs_root() {
        return;
    }
    let rig = Rig::new();
    let (_agent, files) = throttled(&rig);
    let mut launch = rig.launch("cat 0 1 2 3 4 5 >/dev/null; read go");
    wait_for_fetched(&rig, MIB);
    assert!(files.iter().map(|file| cached_bytes(file)).sum::<usize>() <= 2 * MIB);
    launch.go();
    wait_until_cached(&files[6]);
}

#[test]
fn fetching_stops_when_the_program_exits_and_the_rest_counts_as_wasted() {
    if !needs_root() {
        return;
    }
    let rig = Rig::new();
    let (_agent, files) = throttled(&rig);
    let launch = rig.launch("");
    wait_for_fetched(&rig, MIB);
    launch.finish();
    wait_until("the launch to be settled", || {
        rig.figure("pending_bytes") == 0
    });
    let status = rig.settled(1);
    assert_eq!(status["wasted_bytes"], status["fetched_bytes"]);
    assert!(files.iter().map(|file| cached_bytes(file)).sum::<usize>() <= 2 * MIB);
}

#[test]
fn fetching_stops_when_the_program_departs_from_the_prediction() {
    if !needs_root() {
        return;
    }
    let rig = Rig::new();
    let (_agent, files) = throttled(&rig);
    ["w", "x", "y", "z"]
        .into_iter()
        .for_each(|name| drop(rig.cold_file(name, 1)));
    let mut launch = rig.launch(": <w <x <y <z; : >departed; read go");
    wait_for_fetched(&rig, MIB);
    launch.go();
    wait_until("the program to depart", || rig.path("departed").exists());
    let fetched = rig.settled(1)["fetched_bytes"].clone();
    // Another process uses the pages, which gives the agent room to go on if it would.
    files
        .iter()
        .filter(|file| cached_bytes(file) > 0)
        .collect::<Vec<_>>()
        .iter()
        .for_each(|file| drop(std::fs::read(file)));
    wait_until("the budget to be free", || rig.figure("pending_bytes") == 0);
    assert_eq!(rig.settled(1)["fetched_bytes"], fetched);
}

#[test]
fn a_trigger_whose_guesses_keep_going_unused_is_ignored() {
    if !needs_root() {
        return;
    }
    let rig = Rig::new();
    let data = rig.cold_file("data", MIB);
    let _agent = rig.agent(&rig.table("table", &[&data]));
    let fetched = [1, 2, 3, 4].map(|round| {
        evict(&data);
        let launch = rig.launch("");
        rig.settled(round);
        launch.finish();
        wait_until("the launch to be settled", || {
            rig.figure("pending_bytes") == 0
        });
        cached_bytes(&data)
    });
    assert_eq!(fetched, [MIB, MIB, MIB, 0]);
    assert_eq!(rig.figure("suppressed_triggers"), 1);
}

#[test]
fn the_agent_keeps_well_within_its_cgroups_limit_and_locks_no_memory() {
    let limited = needs_root().then(|| Limited::new(64 * MIB)).flatten();
    if !needs(limited.is_some(), "a memory cgroup") {
        return;
    }
    let rig = Rig::new();
    let large = rig.cold_file("large", 48 * MIB);
    let agent = rig.agent(&rig.table("table", &[&large]));
    std::fs::write(
        limited.as_ref().unwrap().0.join("cgroup.procs"),
        agent.pid().to_string(),
    )
    .unwrap();
    wait_until("the agent to notice its limit", || {
        rig.figure("budget_bytes") <= 16 * MIB as u64
    });
    let _launch = rig.launch("");
    wait_for_fetched(&rig, 4 * MIB);
    wait_until("the agent to stop", || {
        let before = cached_bytes(&large);
        before as u64 == rig.figure("fetched_bytes") && before == cached_bytes(&large)
    });
    assert!(cached_bytes(&large) <= 16 * MIB);
    let status = std::fs::read_to_string(format!("/proc/{}/status", agent.pid())).unwrap();
    let locked = status
        .lines()
        .find_map(|line| line.strip_prefix("VmLck:"))
        .unwrap();
    assert_eq!(locked.trim(), "0 kB");
}
