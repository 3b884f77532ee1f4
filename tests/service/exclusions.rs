//! Exclusions that change, or cannot be resolved, while the service runs.

use std::fs;
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use forefetch_hint::{Hint, Stream};
use rustix::process::Signal;

use crate::common::{
    Running, loaded_bytes, needs, needs_root, needs_tool, read_trace, succeeds, wait_until_loaded,
};
use crate::setup::Setup;

#[test]
fn a_reload_binds_the_streams_of_hints_that_are_open() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let mut service = setup.start();
    let mut stream = Stream::connect_to(setup.socket()).unwrap();
    setup.configure("exclude = ['*.more']");
    service.signal(Signal::HUP);
    service.wait_for_log("reloaded");
    let files = [setup.path("program.more"), setup.data()];
    stream.extend(files.iter().map(Hint::file)).unwrap();
    wait_until_loaded(&files[1]);
    service.stop();
    assert_eq!(loaded_bytes(&files[0]), 0);
}

#[test]
fn nothing_is_recorded_until_an_excluded_user_is_known_and_then_all_but_that_users_ids() {
    let has_list = Path::new("/etc/subuid").exists();
    if !needs_root() || !needs_tool("unshare") || !needs(has_list, "/etc/subuid") {
        return;
    }
    let setup = Setup::new();
    setup.configure("exclude_users = ['late']\nwatch = 'always'");
    fs::copy("/etc/passwd", setup.path("passwd")).unwrap();
    fs::write(
        setup.path("subuid"),
        "late:500000:10\nother:500010:10\n4321:600000:1\n",
    )
    .unwrap();
    let script =
        "mount --bind passwd /etc/passwd && mount --bind subuid /etc/subuid && exec \"$@\"";
    let (run, mut command) = (setup.run(), Command::new("unshare"));
    command
        .args(["-m", "sh", "-c", script, "sh"])
        .current_dir(setup.path(""));
    command.arg(run.get_program()).args(run.get_args());
    let mut service = Running::start_until(&mut command, "ready");
    assert!(service.log().contains("there is no user `late`"));
    let run_as = |uid: u32| {
        let mut command = setup.cgroup.command("/bin/true");
        let uid = rustix::fs::Uid::from_raw(uid);
        // SAFETY: the closure only makes a system call.
        unsafe { command.pre_exec(move || Ok(rustix::thread::set_thread_res_uid(uid, uid, uid)?)) };
        succeeds(&mut command);
    };
    run_as(4000);
    // The answer comes after the events so far have been passed on.
    succeeds(&mut setup.client("status"));

    let mut users = fs::File::options()
        .append(true)
        .open(setup.path("passwd"))
        .unwrap();
    users.write_all(b"late:x:4321:4321::/:/bin/sh\n").unwrap();
    service.wait_for_log("all excluded users are known");
    [4321, 500_000, 500_009, 600_000, 500_010]
        .into_iter()
        .for_each(run_as);
    service.stop();
    let mut users: Vec<u32> = (read_trace(&setup.path("state/trace")).iter())
        .map(|it| it.uid)
        .collect();
    users.retain(|&it| it != 0);
    users.dedup();
    assert_eq!(users, [500_010]);
}
