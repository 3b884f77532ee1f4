//! `forefetch measure`, on a program and files that the tests own.

#[path = "../common/mod.rs"]
mod common;
mod manual;

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use common::{Mount, fails, forefetch, needs_root, needs_tool, resident_pages, succeeds};
use rustix::mm::{MapFlags, ProtFlags, mmap};
use tempfile::TempDir;

const MIB: u64 = 1 << 20;
const NOBODY: &str = "65534";

/// A folder that holds the program `reader`.
struct Site(TempDir);

impl Site {
    fn new() -> Option<Self> {
        if !needs_root() || !needs_tool("cc") {
            return None;
        }
        let site = Self(common::scratch());
        fs::write(site.path("reader.c"), include_str!("reader.c")).unwrap();
        let mut compile = Command::new("cc");
        compile.args(["-static", "reader.c", "-o", "reader"]);
        succeeds(compile.current_dir(site.0.path()));
        Some(site)
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn file(&self, name: &str) -> PathBuf {
        fs::write(self.path(name), vec![b'x'; MIB as usize]).unwrap();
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

/// Maps the file for as long as the tests run.
fn keep_mapped(path: &Path) {
    let flags = MapFlags::SHARED | MapFlags::POPULATE;
    let (anywhere, file) = (std::ptr::null_mut(), File::open(path).unwrap());
    // SAFETY: the mapping is new, and never accessed.
    unsafe { mmap(anywhere, MIB as usize, ProtFlags::READ, flags, file, 0) }.unwrap();
}

#[test]
fn only_the_files_that_the_command_reads_are_evicted() {
    let Some(site) = Site::new() else { return };
    let (_, bystander) = (site.file("input"), site.file("bystander"));
    let report = site.report(&["./reader", "log", "input"]);

    assert_eq!(report["files"], 2, "{report}");
    assert_eq!(report["not_evicted"], serde_json::json!([]));
    assert!(report["evicted_bytes"].as_u64().unwrap() > MIB);
    assert!(!resident_pages(&bystander).contains(&false));
    for way in ["cold", "prefetched", "warm"] {
        assert!(report[way]["median_s"].as_f64().unwrap() > 0.0);
    }
    assert_eq!(
        fs::read_to_string(site.path("log")).unwrap(),
        "0\n".repeat(6)
    );
}

#[test]
fn what_was_learned_is_prefetched() {
    let Some(site) = Site::new() else { return };
    let names: Vec<String> = (0..32).map(|index| format!("input-{index}")).collect();
    let mut words = vec!["./reader", "log"];
    for name in &names {
        site.file(name);
        words.push(name);
    }
    // On a fast disk the program may be done before a busy machine gets round to the agent.
    common::wait_until("a run with a prefetch", || {
        site.report(&words)["fetched_bytes"].as_u64().unwrap() >= MIB
    });
}

#[test]
fn a_file_that_another_program_has_mapped_is_named() {
    let Some(site) = Site::new() else { return };
    keep_mapped(&site.file("held\x1b"));
    let text = succeeds(&mut site.measure(&[], &["./reader", "log", "held\x1b"]));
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
    let Some(site) = Site::new() else { return };
    let _memory = Mount::new(&["-t", "tmpfs"], "tmpfs", &site.path("memory"));
    fs::copy(site.path("reader"), site.path("memory/reader")).unwrap();
    site.file("memory/input");
    let words = ["memory/reader", "log", "memory/input"];
    let text = succeeds(&mut site.measure(&[], &words));
    assert!(text.contains("Nothing to gain"), "{text}");
    assert!(text.contains("memory/input (not on a disk)"), "{text}");
}

#[test]
fn under_sudo_every_run_is_the_callers() {
    let Some(site) = Site::new() else { return };
    for name in ["", "reader"] {
        fs::set_permissions(site.path(name), fs::Permissions::from_mode(0o777)).unwrap();
    }
    let mut command = site.measure(&[], &["./reader", "log"]);
    succeeds(command.envs([("SUDO_UID", NOBODY), ("SUDO_GID", NOBODY)]));
    let log = fs::read_to_string(site.path("log")).unwrap();
    assert_eq!(log, format!("{NOBODY}\n").repeat(6));
}

#[test]
fn a_failing_command_is_quoted_and_not_run_again() {
    let Some(site) = Site::new() else { return };
    let line = fails(&mut site.measure(&[], &["./reader", "log", "absent"]));
    assert!(line.contains("status: 3): absent: No such file"), "{line}");
    assert_eq!(fs::read_to_string(site.path("log")).unwrap(), "0\n");

    let line = fails(&mut site.measure(&[], &["./no-such-program"]));
    assert!(line.contains("cannot run ./no-such-program"), "{line}");
}

#[test]
fn without_privileges_the_command_is_not_run() {
    let Some(site) = Site::new() else { return };
    let mut command = Command::new("setpriv");
    command.args(["--bounding-set=-all", "--inh-caps=-all"]);
    command.arg(common::binary()).current_dir(site.0.path());
    let line = fails(command.args(["measure", "--", "./reader", "log"]));
    assert!(line.contains("root"), "{line}");
    assert!(!site.path("log").exists());
}
