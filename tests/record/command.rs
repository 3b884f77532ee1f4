//! `record -- COMMAND`, and the terminal.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::process::{Command, Stdio};

use engine::event::Op;
use rustix::process::Signal;

use crate::common::{self, Running, fails, needs_root, needs_tool, succeeds};
use crate::setup::Setup;

#[test]
fn input_output_and_status_pass_through_and_the_first_and_last_events_are_kept() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    setup.touch("input");
    let input = File::open(setup.files.join("input")).unwrap();
    let script = "cat; echo oops >&2; : > last; exit 7";
    let output = setup
        .record()
        .args(["--", "sh", "-c", script])
        .stdin(input)
        .output()
        .unwrap();
    assert_eq!(output.status.code(), Some(7));
    assert_eq!(
        (&output.stdout[..], &output.stderr[..]),
        (&b"content"[..], &b"oops\n"[..])
    );
    let events = setup.events();
    let (first, last) = (&events[0], events.last().unwrap());
    assert_eq!(
        (first.op, last.op, last.pid),
        (Op::Launch, Op::Exit, first.pid)
    );
    assert_eq!(setup.opened(), ["last"]);
}

#[test]
fn sequential_reads_become_few_rows_with_the_same_bytes() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    fs::write(setup.files.join("big"), vec![0; 100_000]).unwrap();
    succeeds(
        setup
            .record()
            .args(["--", "dd", "if=big", "of=/dev/null", "bs=100"]),
    );
    let mut reads = setup.events();
    reads.retain(|event| event.op == Op::Read && event.path.as_path().ends_with("big"));
    assert_eq!(reads.iter().map(|read| read.length).sum::<u64>(), 100_000);
    assert!(reads.len() < 500, "{} rows for 1000 reads", reads.len());
}

#[test]
fn a_signal_reaches_the_command_and_the_trace_is_still_written() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let script = ": > begun; exec sleep 100";
    let mut recorder = Running::start(setup.record().args(["--", "sh", "-c", script]));
    setup.wait_for_open("begun");
    recorder.signal(Signal::TERM);
    assert_eq!(recorder.wait().code(), Some(128 + 15));
    assert_eq!(setup.events().last().unwrap().op, Op::Exit);
}

#[test]
fn under_sudo_the_command_and_the_trace_are_the_callers() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let temporary = tempfile::tempdir().unwrap();
    fs::set_permissions(temporary.path(), Permissions::from_mode(0o777)).unwrap();
    let roots = setup.folder.path().join("roots");
    fs::create_dir(&roots).unwrap();
    for (trace, owner) in [(temporary.path().join("trace"), 4242), (roots, 0)] {
        let mut record = common::forefetch();
        record
            .envs([("SUDO_UID", "4242"), ("SUDO_GID", "4243")])
            .arg("record")
            .arg("-o")
            .arg(&trace);
        assert_eq!(
            succeeds(record.args(["--", "sh", "-c", "id -u; id -G"])),
            "4242\n4243\n"
        );
        let segment = store::trace::segments_in(&trace).unwrap()[0]
            .metadata()
            .unwrap();
        assert_eq!((segment.uid(), segment.mode() & 0o777), (owner, 0o600));
    }
}

#[test]
fn what_cannot_work_is_refused_in_one_line() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    assert!(fails(setup.record().args(["--", "./absent"])).contains("cannot run ./absent"));
    assert!(fails(setup.record().args(["--exclude", "/a[", "--", "true"])).contains("`/a[`"));
    fs::remove_dir_all(&setup.trace).unwrap();
    fs::write(&setup.trace, "mine").unwrap();
    assert!(fails(setup.record().args(["--", "true"])).contains("cannot write to the trace"));
    assert_eq!(fs::read(&setup.trace).unwrap(), b"mine");
}

#[test]
fn a_terminal_shows_a_live_line_until_the_duration_is_over() {
    if !needs_root() || !needs_tool("script") {
        return;
    }
    let setup = Setup::new();
    let line = "stty cols 80 rows 24; \"$BIN\" record -o ../trace --under . --duration 1500ms";
    let mut script = Command::new("script");
    script
        .args(["-qec", line, "/dev/null"])
        .current_dir(&setup.files)
        .stdin(Stdio::null());
    let screen = succeeds(script.env("BIN", common::binary()).env("TERM", "xterm"));
    assert!(screen.contains("/s, 0 B on disk, 0 lost"), "{screen:?}");
}

#[test]
fn a_time_namespace_does_not_misdate_the_trace() {
    let has_namespaces = std::path::Path::new("/proc/self/ns/time").exists();
    if !needs_root() || !crate::common::needs(has_namespaces, "time namespaces") {
        return;
    }
    let setup = Setup::new();
    let now_ns = || std::time::UNIX_EPOCH.elapsed().unwrap().as_nanos() as i64;
    let before_ns = now_ns();
    let mut unshare = std::process::Command::new("unshare");
    unshare.args(["--time", "--boottime", "864000", "--fork"]);
    unshare.arg(crate::common::binary()).args(["record", "-o"]);
    succeeds(
        unshare
            .arg(&setup.trace)
            .args(["--", "true"])
            .env_remove("SUDO_UID"),
    );
    let time_ns = setup.events()[0].time_ns;
    assert!(
        (before_ns - 1_000_000_000..now_ns()).contains(&time_ns),
        "{time_ns}"
    );
}
