//! What does not pay stops, says so, and stays stopped.

use std::fs;

use serde_json::Value;

use crate::common::{
    MIB, evict, json, needs_root, succeeds, wait_for, wait_until, wait_until_loaded,
    write_cold_file,
};
use crate::setup::Setup;

fn restriction(setup: &Setup) -> Option<Value> {
    let status = json(&mut setup.client("status"));
    let mut all = status["restrictions"].as_array().unwrap().iter();
    all.find(|it| it["source"] == "launches").cloned()
}

#[test]
fn a_loss_is_shown_and_outlives_a_restart_until_something_is_forgotten() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    setup.configure("watch = 'always'\nanticipate = false");
    write_cold_file(&setup.data(), 32 * MIB);
    let mut service = setup.start();
    setup.teach();
    evict(&setup.data());
    // The program is ended before it reads anything.
    let mut program = setup.cgroup.command(setup.path("program"));
    let mut program = program.stdin(std::process::Stdio::piped()).spawn().unwrap();
    wait_until_loaded(&setup.data());
    program.kill().unwrap();
    program.wait().unwrap();
    let before = wait_for("the loss", || restriction(&setup));
    assert_eq!(
        (&before["program"], &before["stopped"]),
        (&"program".into(), &false.into())
    );
    let shown = String::from_utf8(setup.client("status").output().unwrap().stdout).unwrap();
    assert!(
        shown.contains("reduced launches for program on /"),
        "{shown}"
    );
    assert!(
        shown.contains("went unused") && shown.contains("wasted disk"),
        "{shown}"
    );
    service.stop();

    let mut service = setup.start();
    assert_eq!(restriction(&setup).unwrap()["mount"], before["mount"]);
    let mut forget = crate::common::forefetch();
    forget
        .arg("forget")
        .arg("--state-dir")
        .arg(setup.path("state"));
    succeeds(forget.arg(setup.path("program")));
    wait_until("the account to go", || restriction(&setup).is_none());
    service.stop();
    let stored = fs::read_to_string(setup.path("state/account.json")).unwrap();
    assert!(!stored.contains("\"program\":\"program\""), "{stored}");
}

#[test]
fn a_damaged_account_is_set_aside() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    fs::create_dir(setup.path("state")).unwrap();
    fs::write(setup.path("state/account.json"), "{\"version\": 1, \"rec").unwrap();
    setup.start().stop();
    assert!(setup.path("state/set-aside/account.json").exists());
}
