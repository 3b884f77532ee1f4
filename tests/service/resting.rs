//! What the service does while it does not trace every access.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use engine::tuning::plan::BURST_QUIET;
use rustix::process::Signal;

use crate::common::{
    Pinned, Running, evict, install, json, needs_root, succeeds, wait_until, wait_until_loaded,
    write_cold_file,
};
use crate::setup::Setup;

fn tracepoints(service: &Running) -> Vec<String> {
    let descriptors = fs::read_dir(format!("/proc/{}/fdinfo", service.pid())).unwrap();
    let details: String = descriptors
        .flatten()
        .flat_map(|it| fs::read_to_string(it.path()))
        .collect();
    let names = details
        .lines()
        .filter_map(|line| line.strip_prefix("tp_name:\t"));
    names.map(str::to_owned).collect()
}

fn wait_for_rest(setup: &Setup) {
    wait_until("a rest", || {
        json(&mut setup.client("status"))["watching"] == false
    });
}

#[test]
fn system_calls_and_faults_are_traced_only_on_request() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let mut service = setup.start();
    setup.teach();
    wait_for_rest(&setup);
    let is_costly = |name: &&String| name.starts_with("sys_") || name.contains("fault");
    let attached = tracepoints(&service);
    assert_eq!(attached.iter().find(is_costly), None);
    assert!(attached.contains(&"sched_process_exec".into()));
    let status = json(&mut setup.client("status"));
    let figure = |key: &str| status[key].as_f64().unwrap();
    assert!(0.0 < figure("watched_s") && figure("watched_s") < figure("uptime_s"));
    assert!(figure("cpu_s") > 0.0 && figure("resident_bytes") > 1e6);

    setup.configure("watch = 'always'");
    service.signal(Signal::HUP);
    service.wait_for_log("reloaded");
    assert!(tracepoints(&service).contains(&"sys_exit".into()));
    for _ in 0..5 {
        setup.launch();
    }
    service.stop();
    let events = crate::common::read_trace(&setup.path("state/trace"));
    let opens = events
        .iter()
        .filter(|it| it.is_reference() && it.path.as_path() == setup.data());
    assert_eq!(opens.count(), 6);
}

#[test]
fn a_program_that_has_only_run_cached_is_helped_at_its_first_cold_start() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let _service = setup.start();
    let pinned = [setup.data(), setup.path("program.more")].map(|it| Pinned::file(&it));
    for _ in 0..2 {
        setup.teach();
        wait_for_rest(&setup);
    }
    (0..3).for_each(|_| setup.launch());
    wait_for_rest(&setup);
    drop(pinned);
    evict(&setup.path("program"));
    setup.expect_prefetch();
}

#[test]
fn a_cold_burst_of_a_running_program_is_learned_and_prefetched() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    // The second burst is watched only if its misses outweigh what the first cost a debug build.
    // Their order is not the folder's, which readahead would follow.
    let name = |number: usize| format!("plugin{number}");
    let names: Vec<_> = (0..101).map(|it| name(it * 37 % 101)).collect();
    let files: Vec<_> = names.iter().map(|it| setup.path(it)).collect();
    // The shell reads a byte at a time, so long files would flood the probe.
    (0..101).for_each(|it| write_cold_file(&setup.path(&name(it)), 8));
    // It reads the files that each line names, and starts nothing.
    let script = "while read names; do for it in $names; do read line < $it; done; echo; done";
    let mut shell = setup.cgroup.command("sh");
    shell.args(["-c", script]).current_dir(setup.folder.path());
    let mut shell = Running::start(shell.stdin(Stdio::piped()).stdout(Stdio::piped()));
    let mut input = shell.child.stdin.take().unwrap();
    let mut output = BufReader::new(shell.child.stdout.take().unwrap()).lines();
    let _service = setup.start();
    let mut burst = |names: &[String]| {
        std::thread::sleep(BURST_QUIET * 2);
        wait_for_rest(&setup);
        files.iter().for_each(|it| evict(it));
        writeln!(input, "{}", names.join(" ")).unwrap();
        output.next().unwrap().unwrap();
    };
    (0..2).for_each(|_| burst(&names));
    wait_until("a table", || setup.has_saved(&files[100]));
    burst(&names[..4]);
    wait_until_loaded(&files[100]);
}

#[test]
fn the_children_of_an_excluded_program_stay_excluded_across_a_rest() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    setup.configure("exclude_programs = ['private']");
    install("/bin/sh", &setup.path("private"));
    let secrets: Vec<_> = (0..5)
        .map(|it| setup.path(&format!("secret{it}")))
        .collect();
    secrets.iter().for_each(|it| write_cold_file(it, 4096));
    let mut service = setup.start();
    let private = |script: &str| {
        let mut command = setup.cgroup.command(setup.path("private"));
        command
            .args(["-c", script])
            .current_dir(setup.folder.path());
        command
    };
    for _ in 0..3 {
        succeeds(&mut private("sh -c true; true"));
        wait_for_rest(&setup);
    }
    let mut late = private("sh -c 'read line; cat secret*'; true");
    let mut late = Running::start(late.stdin(Stdio::piped()).stdout(Stdio::null()));
    // More than the service keeps of a rest.
    succeeds(
        setup
            .cgroup
            .command("sh")
            .args(["-c", "i=0; while [ $((i+=1)) -lt 1500 ]; do (:); done"]),
    );
    wait_for_rest(&setup);
    drop(late.child.stdin.take());
    assert!(late.wait().success());
    setup.teach();
    service.stop();
    assert!(!secrets.iter().any(|it| setup.has_recorded(it)));
}
