//! Launches, programs, scripts and interpreters.

use std::fs;
use std::os::fd::AsRawFd;
use std::os::unix::fs::symlink;
use std::os::unix::process::CommandExt;
use std::process::Command;

use collector::probe::Scope;
use engine::event::Op;
use rustix::mm::MapFlags;

use crate::watched::{attach, call, drained, map, open, text, watched_folder};

const STARTING: &[Op] = &[Op::Launch, Op::Exec, Op::Open, Op::Lookup];

fn exec(program: &str) {
    panic!("{}", Command::new(program).exec());
}

#[test]
fn execve_is_a_launch_as_asked_and_an_exec_as_resolved() {
    let mut watched = watched_folder!();
    watched.write("bin/real", &fs::read("/bin/true").unwrap());
    symlink("bin/real", watched.path("link")).unwrap();
    let events = watched.events(|| exec("./link"));
    assert_eq!(
        watched.lines(&events, STARTING),
        ["launch link", "exec bin/real"]
    );
    let exec = events.iter().find(|event| event.op == Op::Exec).unwrap();
    assert_eq!(exec.size, Some(fs::metadata("/bin/true").unwrap().len()));
    assert_eq!(exec.time_ns, events[0].time_ns);
    let faults = watched.lines(&events, &[Op::Fault]);
    assert!(
        faults.contains(&"fault bin/real 0+4096".into()),
        "{faults:?}"
    );
}

#[test]
fn execveat_starts_from_a_directory_or_is_the_descriptor_itself() {
    let mut watched = watched_folder!();
    watched.write("bin/real", &fs::read("/bin/true").unwrap());
    for (opened, path) in [("bin", "real"), ("bin/real", "")] {
        let seen = watched.lines_of(&[Op::Launch, Op::Exec], || {
            let (base, words) = (open(opened), [text("true"), 0]);
            let (base, words) = (base.as_raw_fd() as _, words.as_ptr() as _);
            let flags = libc::AT_EMPTY_PATH as _;
            call(libc::SYS_execveat, [base, text(path), words, 0, flags]);
        });
        assert_eq!(seen, ["launch bin/real", "exec bin/real"]);
    }
}

#[test]
fn a_failed_exec_has_its_errno() {
    let mut watched = watched_folder!();
    let seen = watched.lines_of(STARTING, || _ = Command::new("./missing").exec());
    assert_eq!(seen, ["launch missing", "exec missing errno 2"]);
}

#[test]
fn a_launch_whose_path_is_not_faulted_in_yet_is_reported_once() {
    let mut watched = watched_folder!();
    watched.write("real", &fs::read("/bin/true").unwrap());
    watched.write("names", b"real\0");
    let seen = watched.lines_of(&[Op::Launch, Op::Exec], || {
        let (untouched, words) = (map(&open("names"), MapFlags::empty()), [text("true"), 0]);
        call(
            libc::SYS_execve,
            [untouched.as_ptr() as _, words.as_ptr() as _],
        );
    });
    assert_eq!(seen, ["launch real", "exec real"]);
}

#[test]
fn a_script_is_the_program_and_each_interpreter_is_opened() {
    let mut watched = watched_folder!();
    watched.write("shell", &fs::read("/bin/true").unwrap());
    symlink("shell", watched.path("sh")).unwrap();
    watched.write("inner", b"#!./sh\n");
    watched.write("outer", b"#!./inner\n");
    symlink("outer", watched.path("link")).unwrap();
    let expected = [
        "launch link",
        "exec outer",
        "open inner",
        "lookup sh",
        "open shell",
    ];
    assert_eq!(watched.lines_of(STARTING, || exec("./link")), expected);
}

#[test]
fn the_program_that_a_script_replaces_is_not_taken_for_an_interpreter() {
    let watched = watched_folder!();
    let script = watched.write("script", b"#!/bin/true\n");
    let mut probe = attach(&Scope {
        descendants_only: true,
        ..Scope::default()
    });
    let mut command = Command::new("/bin/sh");
    command.args(["-c", "exec \"$0\""]).arg(&script);
    assert!(probe.spawn(command).unwrap().wait().unwrap().success());
    let events = drained(&mut probe);
    let exec = events.iter().rfind(|it| it.op == Op::Exec).unwrap();
    assert_eq!(exec.path.as_path(), script);
    let opened = events
        .iter()
        .filter(|it| it.op == Op::Open && it.time_ns == exec.time_ns);
    let opened: Vec<_> = opened.map(|event| event.path.as_path()).collect();
    let interpreters = ["/bin/true", "/lib64/ld-linux-x86-64.so.2"];
    assert_eq!(
        opened,
        interpreters.map(|path| fs::canonicalize(path).unwrap())
    );
}
