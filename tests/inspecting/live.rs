//! top and doctor, against the real kernel and a real agent.

use std::path::Path;
use std::process::Command;

use serde_json::Value;

use crate::common::{
    Running, binary, fails, forefetch, json, needs_root, needs_tool, scratch, succeeds,
};

fn asking(command: &str, socket: &Path) -> Command {
    let mut asking = forefetch();
    asking.args([command, "--socket"]).arg(socket);
    asking
}

fn check<'a>(diagnosis: &'a Value, name: &str) -> &'a Value {
    let mut checks = diagnosis["checks"].as_array().unwrap().iter();
    checks
        .find(|check| check["name"] == name)
        .unwrap_or_else(|| panic!("{name}: {diagnosis}"))
}

#[test]
fn top_without_an_agent_says_how_to_start_one() {
    let scratch = scratch();
    assert!(
        fails(&mut asking("top", &scratch.path().join("socket"))).contains("no agent is listening")
    );
}

#[test]
fn doctor_and_top_find_a_running_agent() {
    if !needs_root() {
        return;
    }
    let scratch = scratch();
    let socket = scratch.path().join("socket");
    let before = json(&mut asking("doctor", &socket));
    assert_eq!(
        [
            &check(&before, "probe")["level"],
            &check(&before, "agent")["level"]
        ],
        ["ok", "note"]
    );
    let mut agent = Running::start(asking("agent", &socket).arg("--under").arg(scratch.path()));
    agent.wait_for_log("listening on");
    assert_eq!(
        check(&json(&mut asking("doctor", &socket)), "agent")["level"],
        "ok"
    );
    assert_eq!(json(&mut asking("top", &socket))["pid"], agent.pid());
    assert!(succeeds(&mut asking("top", &socket)).contains("waited"));
}

#[test]
fn doctor_without_capabilities_fails_and_names_them() {
    if !needs_root() || !needs_tool("setpriv") {
        return;
    }
    let scratch = scratch();
    let mut command = Command::new("setpriv");
    command
        .args(["--bounding-set=-bpf,-perfmon,-sys_admin", "--inh-caps=-all"])
        .arg(binary());
    let output = command
        .args(["doctor", "--json", "--socket"])
        .arg(scratch.path().join("socket"))
        .output()
        .unwrap();
    let diagnosis: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(
        (output.status.code(), &diagnosis["ok"]),
        (Some(1), &false.into())
    );
    assert!(
        check(&diagnosis, "privileges")["remedy"]
            .as_str()
            .unwrap()
            .contains("CAP_BPF")
    );
}
