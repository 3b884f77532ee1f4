//! What the service learns, and that it keeps it.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use crate::common::{Mount, Running, fails, json, needs_root, succeeds, wait_until};
use crate::setup::Setup;

#[test]
fn a_program_is_helped_from_its_second_launch_on_and_after_restarts() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let mut service = setup.start();
    assert!(!service.log().contains("relocating"), "`-v` is drowned");
    setup.teach();
    // Launches that no longer wait must not unlearn anything.
    for _ in 0..10 {
        setup.expect_prefetch();
    }
    service.stop();
    let mut service = setup.start();
    setup.expect_prefetch();
    service.kill();
    let _service = setup.start();
    setup.expect_prefetch();
    let mode = setup.path("state").metadata().unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o700);
}

#[test]
fn damaged_state_is_set_aside_and_the_table_is_learned_again_from_the_trace() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let mut service = setup.start();
    setup.teach();
    service.stop();
    let segment = store::trace::segments_in(&setup.path("state/trace"))
        .unwrap()
        .remove(0);
    let bad_segment = segment.with_file_name("bad.parquet");
    for path in [
        setup.path("state/table"),
        setup.path("state/bookmark.json"),
        bad_segment,
    ] {
        fs::write(path, "rubbish").unwrap();
    }
    let mut service = setup.start();
    assert_eq!(service.log().matches("set aside").count(), 3);
    assert_eq!(
        fs::read(setup.path("state/set-aside/table")).unwrap(),
        b"rubbish"
    );
    wait_until("a table", || setup.has_saved(&setup.data()));
    setup.expect_prefetch();

    service.stop();
    fs::remove_dir_all(setup.path("state/trace")).unwrap();
    fs::write(setup.path("state/trace"), "rubbish").unwrap();
    let _service = setup.start();
    setup.expect_prefetch();
}

#[test]
fn readiness_is_announced_once_status_answers_and_a_second_service_is_refused() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let address = setup.sockets.path().join("notify");
    let manager = UnixDatagram::bind(&address).unwrap();
    manager
        .set_read_timeout(Some(Duration::from_secs(120)))
        .unwrap();
    let _service = Running::start(setup.run().env("NOTIFY_SOCKET", address));
    let mut message = [0; 64];
    let length = manager.recv(&mut message).unwrap();
    assert_eq!(message[..length].trim_ascii(), b"READY=1");
    succeeds(&mut setup.client("status"));
    let mut second = setup.client("run");
    second
        .arg("--state-dir")
        .arg(setup.path("state"))
        .arg("--cgroup")
        .arg(setup.cgroup.path());
    assert!(fails(&mut second).contains("another forefetch"));
}

#[test]
fn an_empty_table_that_was_pushed_is_not_trained_away() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let mut service = setup.start();
    setup.teach();
    succeeds(setup.client("push").arg("--empty"));
    setup.launch();
    service.wait_for_log("a pushed table stays");
    assert_eq!(json(&mut setup.client("status"))["table"]["files"], 0);
    service.signal(rustix::process::Signal::HUP);
    wait_until("its own table", || {
        json(&mut setup.client("status"))["table"]["files"] != 0
    });
}

#[test]
fn what_follows_the_first_login_joins_the_startup_list() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    setup.configure("warm_up = true");
    let log_in = |uid: u32| {
        let mut login = setup.cgroup.command("setpriv");
        succeeds(login.arg(format!("--reuid={uid}")).arg("true"));
    };
    let mut service = setup.start();
    log_in(54_321);
    setup.teach();
    service.stop();
    let table = store::table::load(&setup.path("state/table")).unwrap();
    assert!(
        table
            .startup
            .iter()
            .any(|step| table.file(step.file).path.as_path() == setup.data())
    );
}

#[test]
fn a_read_only_state_disk_stops_the_recording_and_not_the_prefetching() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let disk = Mount::new(&["-ttmpfs"], "none", &setup.path("state"));
    let mut service = setup.start();
    setup.teach();
    service.stop();
    for has_trace in [true, false] {
        if !has_trace {
            fs::remove_dir_all(setup.path("state/trace")).unwrap();
        }
        disk.set_option("ro");
        let mut service = setup.start();
        setup.expect_prefetch();
        service.wait_for_log("recording paused");
        disk.set_option("rw");
        service.stop();
        assert!(service.log().contains("recording resumed"));
    }
}
