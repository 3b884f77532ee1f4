//! Record, train, evict, prefetch.

use std::path::{Path, PathBuf};

use engine::table::{Follower, Micros, Table};

use crate::common::{
    Mount, evict, forefetch, needs_root, needs_tool, resident_pages, succeeds, wait_until,
};
use crate::rig::{MIB, Rig, cached_bytes, remount, start_agent, wait_until_cached};

fn record(rig: &Rig, script: &str) {
    let mut command = forefetch();
    command
        .arg("record")
        .arg("-o")
        .arg(rig.path("trace"))
        .current_dir(rig.path(""));
    succeeds(command.arg("--").arg(rig.program()).args(["-c", script]));
}

fn train(rig: &Rig, predictor: &str) -> PathBuf {
    let table = rig.path("table");
    succeeds(
        forefetch()
            .arg("train")
            .arg(rig.path("trace"))
            .arg("-o")
            .arg(&table)
            .args(["--predictor", predictor]),
    );
    table
}

#[test]
fn learned_pages_are_resident_before_the_program_reads_them_and_not_with_an_empty_table() {
    if !needs_root() {
        return;
    }
    let rig = Rig::new();
    let (whole, part) = (rig.cold_file("whole", MIB), rig.cold_file("part", 16 * MIB));
    let script = "cat whole >/dev/null; dd if=part of=/dev/null bs=1M skip=8 count=2 2>/dev/null";
    record(&rig, script);
    let mut agent = rig.agent(&train(&rig, "auto"));

    [&whole, &part].into_iter().for_each(|file| evict(file));
    let launch = rig.launch(script);
    rig.settled(1);
    assert_eq!((cached_bytes(&whole), cached_bytes(&part)), (MIB, 2 * MIB));
    assert_eq!(
        resident_pages(&part).iter().position(|&page| page),
        Some(8 * MIB / rustix::param::page_size())
    );
    launch.finish();
    wait_until("the pages to count as used", || {
        rig.figure("used_bytes") >= 3 * MIB as u64
    });
    let status = rig.status();
    assert!(status["saved_s"].as_f64() > Some(0.0), "{status}");
    assert_eq!(
        status["programs"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|it| it["name"] == "sh")
            .count(),
        1
    );

    succeeds(rig.command("push").arg("--empty"));
    [&whole, &part].into_iter().for_each(|file| evict(file));
    let _launch = rig.launch(script);
    // The engine reads the probe before it answers, so it has seen the launch by now.
    assert_eq!(rig.settled(0)["triggers"], status["triggers"]);
    assert_eq!((cached_bytes(&whole), cached_bytes(&part)), (0, 0));
    agent.stop();
    assert!(!rig.socket().exists());
}

#[test]
fn only_the_running_scripts_data_is_fetched() {
    if !needs_root() {
        return;
    }
    let rig = Rig::new();
    let data = ["a", "b"].map(|name| {
        std::fs::write(
            rig.path(&format!("{name}.sh")),
            format!("read go; cat {name} >/dev/null"),
        )
        .unwrap();
        rig.cold_file(name, MIB)
    });
    ["a", "b", "a", "b"]
        .into_iter()
        .for_each(|name| record(&rig, &format!(". ./{name}.sh")));
    let _agent = rig.agent(&train(&rig, "auto"));
    data.iter().for_each(|file| evict(file));
    let mut launch = rig.launch(". ./a.sh");
    launch.go();
    wait_until_cached(&data[0]);
    rig.settled(1);
    assert_eq!(cached_bytes(&data[1]), 0);
}

#[test]
fn a_graph_table_fetches_the_successor_of_an_open() {
    if !needs_root() {
        return;
    }
    let rig = Rig::new();
    let (_first, second) = (rig.cold_file("first", 4096), rig.cold_file("second", MIB));
    (0..3).for_each(|_| record(&rig, "cat first second >/dev/null"));
    let _agent = rig.agent(&train(&rig, "graph"));
    evict(&second);
    let mut launch = rig.launch("exec 3<first; read go");
    launch.go();
    wait_until_cached(&second);
}

#[test]
fn a_table_outlives_a_remount_and_the_idle_agent_does_not_prevent_it() {
    if !needs_root() || !needs_tool("mkfs.ext4") {
        return;
    }
    let rig = Rig::new();
    let disk = Mount::image("ext4", 32, &rig.path("disk"));
    let files: Vec<PathBuf> = (0..40)
        .map(|number| rig.cold_file(&format!("disk/d/{number}"), 10_000))
        .collect();
    record(&rig, "cat disk/d/* >/dev/null");
    let _agent = rig.agent(&train(&rig, "auto"));
    for round in 1..=2 {
        remount(&disk);
        let _launch = rig.launch("");
        rig.settled(round);
        assert!(files.iter().all(|file| cached_bytes(file) >= 10_000));
    }
}

#[test]
fn one_cold_file_among_many_cached_ones_is_still_fetched() {
    if !needs_root() {
        return;
    }
    let rig = Rig::new();
    let files: Vec<PathBuf> = (0..60)
        .map(|number| rig.cold_file(&number.to_string(), 4096))
        .collect();
    for file in files.iter().filter(|&file| *file != files[50]) {
        std::fs::read(file).unwrap();
    }
    let paths: Vec<_> = files.iter().map(PathBuf::as_path).collect();
    let _agent = rig.agent(&rig.table("table", &paths));
    let _launch = rig.launch("");
    wait_until_cached(&files[50]);
}

#[test]
fn a_predicted_range_of_64_mebibytes_ends_up_resident() {
    if !needs_root() {
        return;
    }
    let rig = Rig::new();
    let large = rig.cold_file("large", 64 * MIB);
    let _agent = rig.agent(&rig.table("table", &[&large]));
    let _launch = rig.launch("");
    wait_until_cached(&large);
}

/// The rig's program reads nothing, and is followed by one that reads `data`.
fn table_with_follower(rig: &Rig, data: &Path) -> PathBuf {
    let mut table: Table = rig.learn(&[data], 1.0);
    let mut first = table.episodes[0].clone();
    table.episodes[0].triggers = vec![first.variants[0].steps[0].file];
    first.variants[0].steps.clear();
    first.variants[0].followers.push(Follower {
        episode: 0,
        variant: 0,
        probability: 1.0,
        after: Micros(1_000_000),
    });
    table.episodes.push(first);
    rig.save("table", &table)
}

#[test]
fn the_usual_next_program_is_fetched_before_it_starts_unless_that_is_turned_off() {
    if !needs_root() {
        return;
    }
    let rig = Rig::new();
    let data = rig.cold_file("data", MIB);
    let table = table_with_follower(&rig, &data);

    let mut agent = start_agent(rig.agent_command(&table).arg("--no-anticipate"));
    rig.launch("sleep 1").finish();
    rig.settled(1);
    assert_eq!(cached_bytes(&data), 0);
    agent.stop();

    let _agent = rig.agent(&table);
    rig.launch("").finish();
    wait_until_cached(&data);
}

#[test]
fn a_guess_at_the_next_program_leaves_half_the_budget_to_real_launches() {
    if !needs_root() {
        return;
    }
    let rig = Rig::new();
    let table = table_with_follower(&rig, &rig.cold_file("data", 16 * MIB));
    let _agent = start_agent(rig.agent_command(&table).args(["--memory-budget", "8MiB"]));
    rig.launch("").finish();
    wait_until("the guess", || rig.figure("fetched_bytes") > 0);
    let fetched = rig.settled(1)["fetched_bytes"].as_u64().unwrap() as usize;
    assert!((2 * MIB..=4 * MIB).contains(&fetched), "{fetched}");
}
