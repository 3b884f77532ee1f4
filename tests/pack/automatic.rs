//! `exec` with no pack, which keeps its own.

use std::fs;
use std::path::PathBuf;
use std::process::Stdio;

use crate::common::{
    MIB, Running, compile, evict, loaded_bytes, needs_root, needs_tool, succeeds, wait_until,
    write_cold_file,
};
use crate::sandbox::{REFUSE, answer_call};
use crate::setup::{CONTAINER, Setup, actor};

const AUTOMATIC: &str = "--root root";

/// With `root/data` and `root/other`, and `root/job`, which reads the first unless it is to idle.
fn setup() -> Setup {
    let setup = Setup::new();
    for name in ["root/data", "root/other"] {
        write_cold_file(&setup.path(name), MIB);
    }
    write_job(&setup, "cksum root/data");
    setup
}

fn write_job(setup: &Setup, work: &str) {
    let script = format!("[ $IDLE ] || exec {work}\necho started >&2; read _; exit 0");
    fs::write(setup.path("root/job"), script).unwrap();
}

fn run(setup: &Setup, wrapper: &[&str]) {
    let mut exec = setup.exec_with(wrapper, AUTOMATIC, &["sh", "root/job", "--seed=1"]);
    let output = exec.output().unwrap();
    assert!(
        output.status.success() && output.stderr.is_empty(),
        "{output:?}"
    );
    wait_until("nothing to be left", || setup.companions() == 0);
}

/// What is fetched of the two files for another job of the same array.
fn fetched(setup: &Setup) -> [usize; 2] {
    let files = ["root/data", "root/other"].map(|name| setup.path(name));
    files.iter().for_each(|it| evict(it));
    let mut exec = setup.exec_with(&[], AUTOMATIC, &["sh", "root/job", "--seed=22"]);
    setup.prefetch(exec.env("IDLE", "1"));
    files.map(|it| loaded_bytes(&it))
}

/// The files in the cache folder whose names end so.
fn cached(setup: &Setup, extension: &str) -> Vec<PathBuf> {
    let programs = fs::read_dir(setup.path("cache/forefetch")).unwrap();
    let files = programs.flat_map(|it| fs::read_dir(it.unwrap().path()).unwrap());
    let paths = files.map(|it| it.unwrap().path());
    paths
        .filter(|it| it.extension().is_some_and(|it| it == extension))
        .collect()
}

#[test]
fn the_first_run_records_and_later_ones_replay_until_the_files_change() {
    let setup = setup();
    run(&setup, &[]);
    assert_eq!(fetched(&setup), [MIB, 0]);
    assert_eq!(cached(&setup, "claim").len(), 1);

    write_job(&setup, "cksum root/other");
    assert_eq!(fetched(&setup), [MIB, 0]);
    run(&setup, &[]);
    assert_eq!(fetched(&setup), [0, MIB]);
    assert_eq!(
        ["claim", "pack", "old"].map(|it| cached(&setup, it).len()),
        [2, 1, 0]
    );
}

#[test]
fn a_damaged_pack_or_that_of_a_failed_run_is_recorded_again() {
    let setup = setup();
    let data = setup.path("root/data");
    fs::remove_file(&data).unwrap();
    let mut exec = setup.exec_with(&[], AUTOMATIC, &["sh", "root/job", "--seed=1"]);
    assert_eq!(exec.output().unwrap().status.code(), Some(1));
    write_cold_file(&data, MIB);
    run(&setup, &[]);
    assert_eq!(fetched(&setup), [MIB, 0]);

    fs::write(&cached(&setup, "pack")[0], "damaged").unwrap();
    run(&setup, &[]);
    assert_eq!(fetched(&setup), [MIB, 0]);
}

#[test]
fn the_first_process_of_a_container_has_its_pack_saved_before_it_ends() {
    if needs_root() {
        let setup = setup();
        run(&setup, CONTAINER);
        assert_eq!(fetched(&setup), [MIB, 0]);
    }
}

#[test]
fn of_many_jobs_at_once_one_records() {
    let setup = setup();
    let start = |seed| {
        let mut exec = setup.exec_with(
            &[],
            AUTOMATIC,
            &["sh", "root/job", &format!("--seed={seed}")],
        );
        Running::start(exec.stdout(Stdio::null()))
    };
    for mut job in Vec::from_iter((0..20).map(start)) {
        assert!(job.wait().success() && job.log().is_empty());
    }
    assert_eq!(cached(&setup, "claim").len(), 1);
    assert_eq!(fetched(&setup), [MIB, 0]);
}

#[test]
fn a_new_command_gets_what_the_programs_others_have_in_common() {
    let Some(setup) = setup().with_actor() else {
        return;
    };
    let files = ["root/data", "root/other"].map(|name| setup.path(name));
    for script in ["read root/data 0", "pread root/data 0 read root/other 0"] {
        succeeds(&mut setup.exec_with(&[], AUTOMATIC, &actor(script)));
    }
    files.iter().for_each(|it| evict(it));
    let mut exec = setup.exec_with(&[], AUTOMATIC, &actor("idle"));
    let _running = Running::start_until(exec.stdin(Stdio::piped()), "started");
    crate::common::wait_until_loaded(&files[0]);
    assert_eq!(loaded_bytes(&files[1]), 0);
}

#[test]
fn a_command_that_is_being_recorded_keeps_the_pid_and_has_no_child() {
    if !needs_tool("cc") {
        return;
    }
    let setup = setup();
    compile(include_str!("report.c"), &setup.path("root/report"));
    let mut exec = setup.exec_with(&[], AUTOMATIC, &["root/report"]);
    let mut running = Running::start(exec.stdin(Stdio::null()));
    assert!(running.wait().success());
    assert_eq!(
        running.log(),
        format!("started\npid {}, child 0, SIGCHLD 0\n", running.pid())
    );
    assert_eq!(cached(&setup, "pack").len(), 1);
}

#[test]
fn where_recording_cannot_work_the_command_runs_after_one_warning() {
    let setup = setup();
    let exec = || setup.exec_with(&[], AUTOMATIC, &["echo", "ran"]);
    let (mut untraceable, mut homeless, mut read_only) = (exec(), exec(), exec());
    answer_call(&mut untraceable, libc::SYS_ptrace, REFUSE);
    homeless.env_remove("XDG_CACHE_HOME").env_remove("HOME");
    read_only.env("XDG_CACHE_HOME", setup.path("root/data"));
    for (mut exec, cause) in [
        (untraceable, "ptrace"),
        (homeless, "HOME"),
        (read_only, "cannot write"),
    ] {
        let output = exec.output().unwrap();
        let warning = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.success() && output.stdout == b"ran\n");
        assert!(
            warning.lines().count() == 1 && warning.contains(cause),
            "{warning}"
        );
    }
}
