//! `forefetch hint` and `forefetch simulate --hints`.

use std::fs;
use std::io::Write;
use std::process::Stdio;

use engine::event::{Comm, Event, Op};

use crate::common::{
    self, MIB, fails, forefetch, loaded_bytes, loaded_pages, needs_root, succeeds,
    wait_until_loaded,
};
use crate::setup::Setup;

#[test]
fn without_an_agent_the_command_runs_and_that_is_said_once() {
    let setup = Setup::new();
    let mut command = setup.command("hint");
    let output = command
        .args(["a", "b", "--", "sh", "-c", "echo ran; exit 7"])
        .output()
        .unwrap();
    assert_eq!(
        (output.status.code(), &output.stdout[..]),
        (Some(7), &b"ran\n"[..])
    );
    let said = String::from_utf8(output.stderr).unwrap();
    assert!(
        said.lines().count() == 1 && said.contains("no agent"),
        "{said}"
    );
    assert!(fails(setup.command("hint").arg("a")).contains("no agent"));
}

#[test]
fn a_bad_list_is_refused_before_the_command_runs() {
    let setup = Setup::new();
    fs::write(setup.path("list"), "a\nb\t1\tmany\n").unwrap();
    for (list, cause) in [
        ("list", "entry 2"),
        ("absent", "No such file"),
        ("", "folder"),
    ] {
        let mut command = setup.command("hint");
        command
            .arg("--from")
            .arg(setup.path(list))
            .args(["--", "touch"])
            .arg(setup.path("ran"));
        assert!(fails(&mut command).contains(cause));
    }
    assert!(!setup.path("ran").exists());
}

#[test]
fn a_list_in_the_wrong_form_is_pointed_out_while_the_command_runs() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let data = setup.cold_file("data", MIB);
    fs::write(setup.path("list"), format!("{},0,4096\n", data.display())).unwrap();
    let _agent = setup.untrained_agent();
    let mut command = setup.command("hint");
    command.arg("--from").arg(setup.path("list"));
    let mut hint = common::Running::start(command.args(["--", "cat"]).stdin(Stdio::piped()));
    hint.wait_for_log("data,0,4096`, does not exist");
    hint.child.stdin = None;
    assert!(hint.wait().success());
}

#[test]
fn a_list_on_standard_input_is_fetched_as_it_grows() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let files = ["first", "with\nnewline"].map(|name| setup.cold_file(name, MIB));
    let _agent = setup.untrained_agent();
    let mut command = setup.command("hint");
    command
        .args(["--from", "-", "--", "sleep", "600"])
        .current_dir(setup.path(""));
    let mut hint = common::Running::start(command.stdin(Stdio::piped()));
    for (name, file) in ["first\0", "./with\nnewline\0"].into_iter().zip(&files) {
        hint.child
            .stdin
            .as_mut()
            .unwrap()
            .write_all(name.as_bytes())
            .unwrap();
        wait_until_loaded(file);
    }
    common::wait_until("the command", || !hint.children().is_empty());
    hint.child.stdin = None;
    hint.signal(rustix::process::Signal::TERM);
    assert!(!hint.wait().success());
}

#[test]
fn without_a_command_the_files_and_ranges_are_loaded_at_once() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let [whole, part] =
        [("whole", 70 * MIB), ("part", MIB)].map(|(name, bytes)| setup.cold_file(name, bytes));
    fs::write(
        setup.path("list"),
        format!("{}\t8192\t4097\n", part.display()),
    )
    .unwrap();
    let _agent = setup.untrained_agent();
    succeeds(
        setup
            .command("hint")
            .arg(&whole)
            .arg("--from")
            .arg(setup.path("list")),
    );
    assert_eq!(setup.hint_counter("fetched_bytes"), 70 * MIB + 8192);
    wait_until_loaded(&whole);
    assert_eq!(
        (&loaded_pages(&part)[1..5], loaded_bytes(&part)),
        (&[false, true, true, false][..], 8192)
    );
    assert!(fails(setup.command("hint").arg(setup.path("typo"))).contains("typo"));
}

#[test]
fn simulated_hints_use_an_array_that_plain_reads_cannot() {
    let folder = common::scratch();
    let read = |number: i64| Event {
        time_ns: number * 100_000,
        op: Op::Read,
        comm: Comm::new(b"grep"),
        path: format!("/data/{number}").as_str().into(),
        length: 4096,
        ..Event::default()
    };
    common::write_trace(folder.path(), "host", (0..500).map(read));
    let simulate = || {
        let mut command = forefetch();
        command.arg("simulate").arg(folder.path()).args([
            "--hints=1",
            "--disks=1,10",
            "--device=hdd",
        ]);
        command
    };
    let report = common::json(&mut simulate());
    let wait = |name: &str| {
        let mut results = report["results"].as_array().unwrap().iter();
        results.find(|result| result["predictor"] == name).unwrap()["read_wait_s"]
            .as_f64()
            .unwrap()
    };
    assert!(wait("tip:hints=1,disks=10") < 0.25 * wait("tip:hints=off,disks=10"));
    assert!(wait("tip:hints=1,disks=1") > 0.9 * wait("tip:hints=off,disks=1"));
    assert!(fails(simulate().args(["--hinting", "tar"])).contains("tar"));
}
