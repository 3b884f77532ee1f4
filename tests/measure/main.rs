//! `forefetch measure`, on a program and files that the tests own.

#[path = "../common/mod.rs"]
mod common;
mod manual;

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Command;

use common::{
    MIB, Mount, Pinned, fails, forefetch, loaded_bytes, needs_root, needs_tool, succeeds,
    wait_until, wait_until_loaded,
};
use tempfile::TempDir;

const NOBODY: &str = "65534";

/// A folder that holds the program `reader`.
struct Setup(TempDir);

impl Setup {
    fn new() -> Option<Self> {
        if !needs_root() || !needs_tool("cc") {
            return None;
        }
        let setup = Self(common::scratch());
        common::compile(include_str!("reader.c"), &setup.path("reader"));
        Some(setup)
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn file(&self, name: &str) -> PathBuf {
        fs::write(self.path(name), vec![b'x'; MIB]).unwrap();
        File::open(self.path(name)).unwrap().sync_all().unwrap();
        self.path(name)
    }

    fn measure(&self, options: &[&str], words: &[&str]) -> Command {
        let mut command = forefetch();
        command.args(["measure", "--runs", "1"]).args(options);
        command.arg("--").args(words).current_dir(self.0.path());
        command
    }

    fn report(&self, words: &[&str]) -> serde_json::Value {
        serde_json::from_str(&succeeds(&mut self.measure(&["--json"], words))).unwrap()
    }
}

#[test]
fn only_the_files_that_the_command_reads_are_evicted() {
    let Some(setup) = Setup::new() else { return };
    let (_, bystander) = (setup.file("input"), setup.file("bystander"));
    let report = setup.report(&["./reader", "log", "input"]);

    assert_eq!(report["files"], 2, "{report}");
    assert_eq!(report["not_evicted"], serde_json::json!([]));
    assert!(report["evicted_bytes"].as_u64().unwrap() > MIB as u64);
    assert_eq!(loaded_bytes(&bystander), MIB);
    for way in ["cold", "prefetched", "warm"] {
        assert!(report[way]["median_s"].as_f64().unwrap() > 0.0);
    }
    assert_eq!(
        fs::read_to_string(setup.path("log")).unwrap(),
        "0\n".repeat(6)
    );
}

#[test]
fn what_was_learned_is_prefetched() {
    let Some(setup) = Setup::new() else { return };
    let input = setup.file("input");
    let log = File::create(setup.path("log")).unwrap();
    let report = std::thread::scope(|scope| {
        // While this lock is held the last run reads nothing, so only the agent can load the input.
        log.lock().unwrap();
        let measure = scope.spawn(|| setup.report(&["./reader", "log", "input"]));
        wait_until("the last run", || {
            fs::read_to_string(setup.path("log")).unwrap() == "0\n".repeat(6)
        });
        wait_until_loaded(&input);
        drop(log);
        measure.join().unwrap()
    });
    assert!(
        report["fetched_bytes"].as_u64() >= Some(MIB as u64),
        "{report}"
    );
}

#[test]
fn a_file_that_another_program_has_mapped_is_named() {
    let Some(setup) = Setup::new() else { return };
    let _mapped = Pinned::file(&setup.file("held\x1b"));
    let text = succeeds(&mut setup.measure(&[], &["./reader", "log", "held\x1b"]));
    let line = text.lines().find(|line| line.contains("/held")).unwrap();
    assert!(
        line.contains("1.0 MiB") && line.contains("in use"),
        "{text}"
    );
    assert!(
        !text.contains('\x1b') && !text.contains("chatter"),
        "{text}"
    );
}

#[test]
fn a_command_that_lives_in_memory_has_nothing_to_gain() {
    let Some(setup) = Setup::new() else { return };
    let _memory = Mount::new(&["-t", "tmpfs"], "tmpfs", &setup.path("memory"));
    fs::copy(setup.path("reader"), setup.path("memory/reader")).unwrap();
    setup.file("memory/input");
    let words = ["memory/reader", "log", "memory/input"];
    let text = succeeds(&mut setup.measure(&[], &words));
    assert!(text.contains("Nothing to gain"), "{text}");
    assert!(text.contains("memory/input (not on a disk)"), "{text}");
}

#[test]
fn under_sudo_every_run_is_the_callers() {
    let Some(setup) = Setup::new() else { return };
    for name in ["", "reader"] {
        fs::set_permissions(setup.path(name), fs::Permissions::from_mode(0o777)).unwrap();
    }
    let mut command = setup.measure(&[], &["./reader", "log"]);
    succeeds(command.envs([("SUDO_UID", NOBODY), ("SUDO_GID", NOBODY)]));
    let log = fs::read_to_string(setup.path("log")).unwrap();
    assert_eq!(log, format!("{NOBODY}\n").repeat(6));
}

#[test]
fn a_failing_command_is_quoted_and_not_run_again() {
    let Some(setup) = Setup::new() else { return };
    let line = fails(&mut setup.measure(&[], &["./reader", "log", "absent"]));
    assert!(line.contains("status: 3): absent: No such file"), "{line}");
    assert_eq!(fs::read_to_string(setup.path("log")).unwrap(), "0\n");

    let line = fails(&mut setup.measure(&[], &["./no-such-program"]));
    assert!(line.contains("cannot run ./no-such-program"), "{line}");
}

#[test]
fn without_privileges_the_command_is_not_run() {
    let Some(setup) = Setup::new() else { return };
    let mut command = Command::new("setpriv");
    command.args(["--bounding-set=-all", "--inh-caps=-all"]);
    command.arg(common::binary()).current_dir(setup.0.path());
    let line = fails(command.args(["measure", "--", "./reader", "log"]));
    assert!(line.contains("root"), "{line}");
    assert!(!setup.path("log").exists());
}

#[test]
fn the_cause_of_a_failure_is_quoted_wherever_the_command_wrote_it() {
    let Some(setup) = Setup::new() else { return };
    let script =
        "seq 100000; echo out-cause; echo error-cause >&2; echo try --help >&2; mkdir once";
    let line = fails(&mut setup.measure(&[], &["sh", "-c", script]));
    for part in ["on run 2", "error-cause | try --help", "100000 | out-cause"] {
        assert!(line.contains(part), "{line}");
    }
}
