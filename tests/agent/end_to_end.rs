//! Record, train, evict, prefetch.

use std::path::{Path, PathBuf};

use engine::table::{Follower, Micros, Table};

use crate::common::{
    MIB, Mount, Pinned, evict, forefetch, loaded_bytes, loaded_pages, needs_root, needs_tool,
    succeeds, wait_until, wait_until_loaded,
};
use crate::setup::{Setup, start_agent};

pub fn record(setup: &Setup, script: &str) {
    let mut command = forefetch();
    command
        .arg("record")
        .arg("-o")
        .arg(setup.path("trace"))
        .current_dir(setup.path(""));
    succeeds(command.arg("--").arg(setup.program()).args(["-c", script]));
}

pub fn train(setup: &Setup, predictor: &str) -> PathBuf {
    let table = setup.path("table");
    succeeds(
        forefetch()
            .arg("train")
            .arg(setup.path("trace"))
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
    let setup = Setup::new();
    let (whole, part) = (
        setup.cold_file("whole", MIB),
        setup.cold_file("part", 16 * MIB),
    );
    let script = "cat whole >/dev/null; dd if=part of=/dev/null bs=1M skip=8 count=2 2>/dev/null";
    record(&setup, script);
    let mut agent = setup.agent(&train(&setup, "auto"));

    [&whole, &part].into_iter().for_each(|file| evict(file));
    let launch = setup.launch(script);
    setup.status_when_idle(1);
    assert_eq!((loaded_bytes(&whole), loaded_bytes(&part)), (MIB, 2 * MIB));
    assert_eq!(
        loaded_pages(&part).iter().position(|&page| page),
        Some(8 * MIB / rustix::param::page_size())
    );
    // The time saved is net of any wait, so the program must find the pages still there.
    let pinned = [&whole, &part].map(|file| Pinned::file(file));
    launch.finish();
    drop(pinned);
    wait_until("the pages to count as used", || {
        setup.counter("used_bytes") >= 3 * MIB as u64
    });
    let status = setup.status();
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

    succeeds(setup.command("push").arg("--empty"));
    [&whole, &part].into_iter().for_each(|file| evict(file));
    let _launch = setup.launch(script);
    // The agent reads the probe before it answers, so it has seen the launch by now.
    assert_eq!(setup.status_when_idle(0)["triggers"], status["triggers"]);
    assert_eq!((loaded_bytes(&whole), loaded_bytes(&part)), (0, 0));
    agent.stop();
    assert!(!setup.socket().exists());
}

#[test]
fn only_the_running_scripts_data_is_fetched() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let data = ["a", "b"].map(|name| {
        std::fs::write(
            setup.path(&format!("{name}.sh")),
            format!("read go; cat {name} >/dev/null"),
        )
        .unwrap();
        setup.cold_file(name, MIB)
    });
    ["a", "b", "a", "b"]
        .into_iter()
        .for_each(|name| record(&setup, &format!(". ./{name}.sh")));
    let _agent = setup.agent(&train(&setup, "auto"));
    data.iter().for_each(|file| evict(file));
    let mut launch = setup.launch(". ./a.sh");
    launch.go();
    wait_until_loaded(&data[0]);
    setup.status_when_idle(1);
    assert_eq!(loaded_bytes(&data[1]), 0);
}

#[test]
fn a_graph_table_fetches_the_successor_of_an_open() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let (_first, second) = (
        setup.cold_file("first", 4096),
        setup.cold_file("second", MIB),
    );
    (0..3).for_each(|_| record(&setup, "cat first second >/dev/null"));
    let _agent = setup.agent(&train(&setup, "graph"));
    evict(&second);
    let mut launch = setup.launch("exec 3<first; read go");
    launch.go();
    wait_until_loaded(&second);
}

#[test]
fn a_table_outlives_a_remount_and_the_idle_agent_does_not_prevent_it() {
    if !needs_root() || !needs_tool("mkfs.ext4") {
        return;
    }
    let setup = Setup::new();
    let disk = Mount::image("ext4", 32, &setup.path("disk"));
    let files: Vec<PathBuf> = (0..40)
        .map(|number| setup.cold_file(&format!("disk/d/{number}"), 10_000))
        .collect();
    record(&setup, "cat disk/d/* >/dev/null");
    let _agent = setup.agent(&train(&setup, "auto"));
    for _ in 0..2 {
        disk.remount();
        let launch = setup.launch("cat disk/d/* >/dev/null");
        wait_until("the files", || {
            files.iter().all(|file| loaded_bytes(file) >= 10_000)
        });
        launch.finish();
        wait_until("nothing to be pending", || {
            setup.counter("pending_bytes") == 0
        });
        setup.status_when_idle(1);
    }
}

#[test]
fn a_cold_quarter_among_cached_files_is_fetched() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let files = setup.cold_files(60, 4096);
    let _cached: Vec<_> = files[..45].iter().map(|file| Pinned::file(file)).collect();
    let paths: Vec<_> = files.iter().map(PathBuf::as_path).collect();
    let _agent = setup.agent(&setup.table("table", &paths));
    let _launch = setup.launch("");
    files[45..].iter().for_each(|it| wait_until_loaded(it));
}

#[test]
fn a_predicted_range_of_64_mebibytes_ends_up_resident() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let large = setup.cold_file("large", 64 * MIB);
    let _agent = setup.agent(&setup.table("table", &[&large]));
    let _launch = setup.launch("");
    wait_until_loaded(&large);
}

/// The program reads nothing, and is followed by one that reads `data`.
fn table_with_follower(setup: &Setup, data: &Path) -> PathBuf {
    let mut table: Table = setup.learn(&[data], 1.0);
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
    setup.save("table", &table)
}

#[test]
fn the_usual_next_program_is_fetched_before_it_starts_unless_that_is_turned_off() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let data = setup.cold_file("data", MIB);
    let table = table_with_follower(&setup, &data);

    let mut agent = start_agent(setup.agent_command(&table).arg("--no-anticipate"));
    setup.launch("sleep 1").finish();
    setup.status_when_idle(1);
    assert_eq!(loaded_bytes(&data), 0);
    agent.stop();

    let _agent = setup.agent(&table);
    setup.launch("").finish();
    wait_until_loaded(&data);
}

#[test]
fn a_prediction_of_the_next_program_leaves_half_the_budget_to_real_launches() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let table = table_with_follower(&setup, &setup.cold_file("data", 16 * MIB));
    let _agent = start_agent(
        setup
            .agent_command(&table)
            .args(["--memory-budget", "8MiB"]),
    );
    setup.launch("").finish();
    wait_until("the prefetch", || setup.counter("fetched_bytes") > 0);
    let fetched = setup.status_when_idle(1)["fetched_bytes"].as_u64().unwrap() as usize;
    assert!((2 * MIB..=4 * MIB).contains(&fetched), "{fetched}");
}
