//! Launches, programs, scripts and interpreters.

use std::fs;
use std::os::fd::AsRawFd;
use std::os::unix::fs::symlink;
use std::os::unix::process::CommandExt;
use std::process::Command;

use collector::probe::Scope;
use engine::event::Op;
use rustix::fs::{MemfdFlags, memfd_create};
use rustix::mm::MapFlags;
use rustix::param::page_size;

use crate::common::Cgroup;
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
    let first_page = exec.size.unwrap().min(page_size() as u64);
    let first_page = format!("fault bin/real 0+{first_page}");
    assert!(faults.contains(&first_page), "{faults:?}");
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
fn a_program_that_is_run_from_memory_or_was_deleted_keeps_its_name() {
    let watched = watched_folder!();
    let program = fs::read("/bin/true").unwrap();
    let deleted = open(watched.write("gone", &program));
    fs::remove_file(watched.path("gone")).unwrap();
    let in_memory = |name: &str, contents: &[u8]| {
        let file = memfd_create(name, MemfdFlags::empty()).unwrap();
        rustix::io::write(&file, contents).unwrap();
        fs::File::from(file)
    };
    let cgroup = Cgroup::new();
    let mut probe = attach(&Scope {
        cgroup: Some(cgroup.path().into()),
        ..Scope::default()
    });
    let cases = [
        (
            in_memory("tool", &program),
            "/memfd:tool UNREACHABLE SPECIAL",
        ),
        (
            in_memory("job", b"#!/bin/true\n"),
            "/memfd:job UNREACHABLE SPECIAL",
        ),
        (deleted, "gone DELETED"),
    ];
    for (file, name) in cases {
        for by_path in [true, false] {
            watched.run(|| {
                fs::write(cgroup.path().join("cgroup.procs"), "0").unwrap();
                let (file, words) = (file.as_raw_fd() as _, [text("true"), 0]);
                if by_path {
                    exec(&format!("/proc/self/fd/{file}"));
                }
                let (words, flags) = (words.as_ptr() as _, libc::AT_EMPTY_PATH as _);
                call(libc::SYS_execveat, [file, text(""), words, 0, flags]);
            });
            let seen = watched.lines(&drained(&mut probe), &[Op::Exec]);
            assert_eq!(seen, [format!("exec {name}")]);
        }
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
    let loader = match cfg!(target_arch = "aarch64") {
        true => "/lib/ld-linux-aarch64.so.1",
        false => "/lib64/ld-linux-x86-64.so.2",
    };
    let interpreters = ["/bin/true", loader];
    assert_eq!(
        opened,
        interpreters.map(|path| fs::canonicalize(path).unwrap())
    );
}
