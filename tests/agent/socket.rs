//! The control socket, and the agent's start and end.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};

use rustix::process::Uid;
use serde_json::Value;

use crate::common::{
    BpfObject, MIB, ask, evict, fails, loaded_bytes, needs_root, push_request, succeeds,
    wait_until, wait_until_loaded,
};
use crate::setup::Setup;

fn connect(setup: &Setup) -> UnixStream {
    UnixStream::connect(setup.socket()).unwrap()
}

fn connect_as_nobody(setup: &Setup) -> UnixStream {
    let nobody = Uid::from_raw(65534);
    let as_nobody = || {
        rustix::thread::set_thread_res_uid(nobody, nobody, nobody).unwrap();
        connect(setup)
    };
    std::thread::scope(|scope| scope.spawn(as_nobody).join().unwrap())
}

#[track_caller]
fn assert_refused(reply: Value, why: &str) {
    assert!(
        reply["ok"] == false && reply["error"].as_str().unwrap().contains(why),
        "{reply}"
    );
}

#[test]
fn without_an_agent_each_command_says_how_to_start_one() {
    let setup = Setup::new();
    assert!(fails(&mut setup.command("status")).contains("forefetch agent"));
    assert!(fails(setup.command("push").arg("--empty")).contains("no agent is listening"));
}

#[test]
fn a_truncated_or_foreign_table_is_named_with_its_remedy() {
    let setup = Setup::new();
    let bytes = store::table::encode(&setup.learn(&[], 1.0));
    for (content, why) in [
        (&bytes[..bytes.len() - 1], "truncated"),
        (b"hello", "not a forefetch table"),
    ] {
        std::fs::write(setup.path("bad"), content).unwrap();
        for message in [
            fails(&mut setup.agent_command(&setup.path("bad"))),
            fails(setup.command("push").arg(setup.path("bad"))),
        ] {
            assert!(
                message.contains(why) && message.contains("bad") && message.contains("train"),
                "{message}"
            );
        }
    }
}

#[test]
fn bad_requests_affect_nobody_else_and_leave_the_old_table_in_force() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let data = setup.cold_file("data", MIB);
    let _agent = setup.agent(&setup.table("table", &[&data]));
    let empty = store::table::encode(&Default::default());
    let mut stalled = [connect(&setup), connect(&setup)];
    stalled[0].write_all(b"{\"vers").unwrap();
    stalled[1].write_all(&push_request(&empty)[..50]).unwrap();

    assert_refused(ask(&connect(&setup), b"\xff\xfe\n"), "malformed");
    assert_refused(
        ask(&connect(&setup), b"{\"version\":1,\"request\":\"dance\"}\n"),
        "malformed",
    );
    assert_refused(
        ask(
            &connect(&setup),
            b"{\"version\":9,\"request\":\"status\"}\n",
        ),
        "version 9",
    );
    assert_refused(ask(&connect(&setup), &[b' '; 100_000]), "limit");
    assert_refused(
        ask(
            &connect(&setup),
            b"{\"version\":1,\"request\":\"push\",\"bytes\":99999999999}\n",
        ),
        "limit",
    );
    assert_refused(
        ask(&connect(&setup), &push_request(&empty[..empty.len() - 1])),
        "truncated",
    );
    assert_refused(
        ask(&connect_as_nobody(&setup), &push_request(&empty)),
        "only root",
    );
    let crowd: Vec<UnixStream> = (0..70).map(|_| connect_as_nobody(&setup)).collect();

    let _launch = setup.launch("");
    setup.status_when_idle(1);
    assert_eq!(loaded_bytes(&data), MIB);
    drop((stalled, crowd));
}

#[test]
fn only_root_learns_which_programs_ran() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let _agent = setup.untrained_agent();
    let _launch = setup.launch("");
    assert_ne!(setup.status_when_idle(1)["programs"], serde_json::json!([]));
    let reply = ask(
        &connect_as_nobody(&setup),
        b"{\"version\":1,\"request\":\"status\"}\n",
    );
    assert_eq!(
        (&reply["status"]["triggers"], &reply["status"]["programs"]),
        (&1.into(), &serde_json::json!([]))
    );
}

#[test]
fn pushing_under_load_loses_no_launch() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let data = setup.cold_file("data", MIB);
    let table = setup.table("table", &[&data]);
    let _agent = setup.agent(&table);
    let request = push_request(&std::fs::read(table).unwrap());
    std::thread::scope(|scope| {
        let launches = scope.spawn(|| {
            for _ in 0..20 {
                evict(&data);
                let launch = setup.launch("cat data");
                wait_until_loaded(&data);
                launch.finish();
            }
        });
        while !launches.is_finished() {
            assert_eq!(ask(&connect(&setup), &request)["ok"], true);
        }
    });
    assert_eq!(setup.counter("lost_events"), 0);
}

#[test]
fn after_kill_9_nothing_stays_in_the_kernel_and_a_restart_works() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let data = setup.cold_file("data", MIB);
    let table = setup.table("table", &[&data]);
    let mut agent = setup.agent(&table);
    assert!(fails(&mut setup.agent_command(&table)).contains("another agent"));
    let held = BpfObject::held_by(agent.pid());
    assert!(!held.is_empty() && held.iter().all(BpfObject::exists));
    agent.kill();
    wait_until("the kernel to drop the probe", || {
        !held.iter().any(BpfObject::exists)
    });
    fails(&mut setup.command("status"));

    let _agent = setup.agent(&table);
    succeeds(&mut setup.command("status"));
    let _launch = setup.launch("");
    wait_until_loaded(&data);
}

#[test]
fn a_users_subordinate_ids_share_its_quota_of_connections() {
    if !needs_root() || !crate::common::needs_tool("setpriv") {
        return;
    }
    let setup = Setup::new();
    let _agent = setup.untrained_agent();
    let binary = setup.socket().with_file_name("forefetch");
    crate::common::install(crate::common::binary(), &binary);
    // It runs as 70000 in a namespace that `owner` has made.
    let status_below = |owner: u32| {
        let mut shell = Command::new("setpriv");
        shell.args([format!("--reuid={owner}"), "--clear-groups".into()]);
        shell.args(["unshare", "--user", "--keep-caps", "sh", "-c"]);
        shell.arg("echo; read go; exec setpriv --reuid=1 \"$0\" status --socket \"$1\" 2>&1");
        shell.args([&binary, &setup.socket()]);
        let shell = shell.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut shell = shell.spawn().unwrap();
        (shell.stdout.as_mut().unwrap().read_exact(&mut [0])).unwrap();
        std::fs::write(format!("/proc/{}/uid_map", shell.id()), "1 70000 1").unwrap();
        shell.stdin.take().unwrap().write_all(b"\n").unwrap();
        String::from_utf8(shell.wait_with_output().unwrap().stdout).unwrap()
    };
    let _held: Vec<UnixStream> = (0..64).map(|_| connect_as_nobody(&setup)).collect();
    let [same, other] = [65534, 65533].map(status_below);
    assert!(same.contains("too many connections"), "{same}");
    assert!(!other.contains("too many connections"), "{other}");
}
