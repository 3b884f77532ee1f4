//! Keeping ahead of a reader, wherever it goes.

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use forefetch_hint::Hint;

use super::{agent, cold_files, connect, figure};
use crate::common::{Mount, Running, needs_root, succeeds, wait_until};
use crate::rig::{MIB, Rig, cached_bytes, start_agent, wait_until_cached};

/// So many files of this size lie far beyond any device's horizon, which is at most 64 MiB.
const COUNT: usize = 300;
const BYTES: usize = MIB / 4;

/// Reads each file only once the agent has fetched it.
fn read_after_the_agent(files: &[PathBuf]) {
    for file in files {
        wait_until_cached(file);
        fs::read(file).unwrap();
    }
}

#[test]
fn the_agent_keeps_to_the_horizon_and_finds_a_reader_that_skips_or_goes_back() {
    if !needs_root() {
        return;
    }
    let rig = Rig::new();
    let files = cold_files(&rig, COUNT, BYTES);
    std::os::unix::fs::symlink(".", rig.path("link")).unwrap();
    let _agent = agent(&rig);
    let mut stream = connect(&rig);
    stream
        .extend((0..COUNT).map(|n| Hint::file(rig.path(&format!("link/{n}")))))
        .unwrap();
    read_after_the_agent(&files[..5]);
    assert_eq!(cached_bytes(&files[280]), 0);

    for (jump, rest) in [(280..286, 286..COUNT), (5..11, 11..280)] {
        files[jump]
            .iter()
            .for_each(|file| drop(fs::read(file).unwrap()));
        read_after_the_agent(&files[rest]);
    }
    wait_until("every hint to be done", || stream.pending().unwrap() == 0);
    assert_eq!(figure(&rig, "wasted_bytes"), 0);
}

#[test]
fn a_reader_that_the_probe_cannot_see_is_followed_by_how_much_it_reads() {
    if !needs_root() {
        return;
    }
    let rig = Rig::new();
    let files = cold_files(&rig, COUNT, BYTES);
    let _agent = start_agent(
        rig.command("agent")
            .args(["--on-battery=full", "--under"])
            .arg(rig.path("elsewhere")),
    );
    let mut command = rig.command("hint");
    command
        .args(&files)
        .args(["--", "xargs", "-0", "-n1", "cat"]);
    let mut hint = Running::start(command.stdin(Stdio::piped()).stdout(Stdio::null()));
    wait_until_cached(&files[0]);
    assert_eq!(cached_bytes(&files[COUNT - 1]), 0);
    for file in &files {
        wait_until_cached(file);
        let name = format!("{}\0", file.display());
        std::io::Write::write_all(hint.child.stdin.as_mut().unwrap(), name.as_bytes()).unwrap();
    }
    hint.child.stdin = None;
    assert!(hint.wait().success());
}

#[test]
fn cancelled_hints_make_way_for_new_ones() {
    if !needs_root() {
        return;
    }
    let rig = Rig::new();
    let [large, next] =
        [("large", 70 * MIB), ("next", MIB)].map(|(name, bytes)| rig.cold_file(name, bytes));
    let _agent = agent(&rig);
    let mut stream = connect(&rig);
    stream.extend([Hint::file(&large)]).unwrap();
    assert_eq!(stream.pending().unwrap(), 1);
    stream.cancel().unwrap();
    assert_eq!(stream.pending().unwrap(), 0);
    stream.extend([Hint::file(&next)]).unwrap();
    wait_until_cached(&next);
    assert!(cached_bytes(&large) < 70 * MIB);
}

#[test]
fn a_reader_that_dies_leaves_no_stream_booking_or_open_file() {
    if !needs_root() {
        return;
    }
    let rig = Rig::new();
    let disk = Mount::image("ext4", 16, &rig.path("disk"));
    let data = rig.cold_file("disk/data", MIB);
    let mut command = rig.agent_command(&rig.table("table", &[]));
    let _agent = start_agent(command.arg("--memory-budget=1MiB"));
    let mut command = rig.command("hint");
    let mut hint = Running::start(command.arg(&data).args(["--", "cat"]).stdin(Stdio::piped()));
    wait_until_cached(&data);
    assert_eq!(figure(&rig, "streams"), 1);
    hint.kill();

    wait_until("the stream to end", || figure(&rig, "streams") == 0);
    wait_until("the disk to be free", || {
        Command::new("umount")
            .arg(disk.path())
            .output()
            .unwrap()
            .status
            .success()
    });
    // The first stream had booked the whole budget.
    succeeds(rig.command("hint").arg(rig.cold_file("next", MIB)));
    assert!(
        crate::common::fails(rig.command("hint").arg(rig.cold_file("more", 2 * MIB)))
            .contains("memory")
    );
}
