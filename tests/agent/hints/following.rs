//! Keeping ahead of a reader, wherever it goes.

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use forefetch_hint::Hint;

use crate::common::{
    MIB, Mount, Running, loaded_bytes, needs_root, succeeds, wait_until, wait_until_loaded,
};
use crate::setup::{Setup, start_agent};

/// So many files of this size lie far beyond any device's horizon, which is at most 64 MiB.
const COUNT: usize = 300;
const BYTES: usize = MIB / 4;

/// Reads each file only once the agent has fetched it.
fn read_after_the_agent(files: &[PathBuf]) {
    for file in files {
        wait_until_loaded(file);
        fs::read(file).unwrap();
    }
}

#[test]
fn the_agent_keeps_to_the_horizon_and_finds_a_reader_that_skips_or_goes_back() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let files = setup.cold_files(COUNT, BYTES);
    std::os::unix::fs::symlink(".", setup.path("link")).unwrap();
    let _agent = setup.untrained_agent();
    let mut stream = setup.hint_stream();
    stream
        .extend((0..COUNT).map(|n| Hint::file(setup.path(&format!("link/{n}")))))
        .unwrap();
    read_after_the_agent(&files[..5]);
    assert_eq!(loaded_bytes(&files[280]), 0);

    for (jump, rest) in [(280..286, 286..COUNT), (5..11, 11..280)] {
        files[jump]
            .iter()
            .for_each(|file| drop(fs::read(file).unwrap()));
        read_after_the_agent(&files[rest]);
    }
    wait_until("every hint to be done", || stream.pending().unwrap() == 0);
    assert_eq!(setup.hint_counter("wasted_bytes"), 0);
}

#[test]
fn a_reader_that_the_probe_cannot_see_is_followed_by_how_much_it_reads() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let files = setup.cold_files(COUNT, BYTES);
    let _agent = start_agent(
        setup
            .command("agent")
            .args(["--on-battery=full", "--under"])
            .arg(setup.path("elsewhere")),
    );
    let mut command = setup.command("hint");
    command
        .args(&files)
        .args(["--", "xargs", "-0", "-n1", "cat"]);
    let mut hint = Running::start(command.stdin(Stdio::piped()).stdout(Stdio::null()));
    wait_until_loaded(&files[0]);
    assert_eq!(loaded_bytes(&files[COUNT - 1]), 0);
    for file in &files {
        wait_until_loaded(file);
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
    let setup = Setup::new();
    let [large, next] =
        [("large", 70 * MIB), ("next", MIB)].map(|(name, bytes)| setup.cold_file(name, bytes));
    let _agent = setup.untrained_agent();
    let mut stream = setup.hint_stream();
    stream.extend([Hint::file(&large)]).unwrap();
    assert_eq!(stream.pending().unwrap(), 1);
    stream.cancel().unwrap();
    assert_eq!(stream.pending().unwrap(), 0);
    stream.extend([Hint::file(&next)]).unwrap();
    wait_until_loaded(&next);
    assert!(loaded_bytes(&large) < 70 * MIB);
}

#[test]
fn a_reader_that_dies_leaves_no_stream_reservation_or_open_file() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let disk = Mount::image("ext4", 16, &setup.path("disk"));
    let data = setup.cold_file("disk/data", MIB);
    let mut command = setup.agent_command(&setup.table("table", &[]));
    let agent = start_agent(command.arg("--memory-budget=1MiB"));
    let mut command = setup.command("hint");
    let mut hint = Running::start(command.arg(&data).args(["--", "cat"]).stdin(Stdio::piped()));
    wait_until_loaded(&data);
    assert_eq!(setup.hint_counter("streams"), 1);
    hint.kill();

    wait_until("the stream to end", || setup.hint_counter("streams") == 0);
    wait_until("the agent to close its files on the disk", || {
        let lists = agent
            .tasks()
            .into_iter()
            .flat_map(|it| it.join("fd").read_dir());
        let mut paths = lists
            .flatten()
            .flatten()
            .flat_map(|it| it.path().read_link());
        !paths.any(|path| path.starts_with(disk.path()))
    });
    succeeds(Command::new("umount").arg(disk.path()));
    // The first stream had reserved the whole budget.
    succeeds(setup.command("hint").arg(setup.cold_file("next", MIB)));
    assert!(
        crate::common::fails(setup.command("hint").arg(setup.cold_file("more", 2 * MIB)))
            .contains("memory")
    );
}
