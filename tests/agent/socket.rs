//! The control socket, and the agent's start and end.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use rustix::process::Uid;
use serde_json::Value;

use crate::common::{evict, fails, needs_root, succeeds, wait_until};
use crate::rig::{MIB, Rig, cached_bytes, wait_until_cached};

fn ask(mut stream: UnixStream, request: &[u8]) -> Value {
    let _refused_early = stream.write_all(request);
    let mut line = String::new();
    BufReader::new(stream).read_line(&mut line).unwrap();
    serde_json::from_str(&line).unwrap()
}

fn connect(rig: &Rig) -> UnixStream {
    UnixStream::connect(rig.socket()).unwrap()
}

fn connect_as_nobody(rig: &Rig) -> UnixStream {
    let nobody = Uid::from_raw(65534);
    let as_nobody = || {
        rustix::thread::set_thread_res_uid(nobody, nobody, nobody).unwrap();
        connect(rig)
    };
    std::thread::scope(|scope| scope.spawn(as_nobody).join().unwrap())
}

fn push_request(table: &[u8]) -> Vec<u8> {
    [
        format!(
            "{{\"version\":1,\"request\":\"push\",\"bytes\":{}}}\n",
            table.len()
        )
        .as_bytes(),
        table,
    ]
    .concat()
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
    let rig = Rig::new();
    assert!(fails(&mut rig.command("status")).contains("forefetch agent"));
    assert!(fails(rig.command("push").arg("--empty")).contains("no agent is listening"));
}

#[test]
fn a_truncated_or_foreign_table_is_named_with_its_remedy() {
    let rig = Rig::new();
    let bytes = store::table::encode(&rig.learn(&[], 1.0));
    for (content, why) in [
        (&bytes[..bytes.len() - 1], "truncated"),
        (b"hello", "not a forefetch table"),
    ] {
        std::fs::write(rig.path("bad"), content).unwrap();
        for message in [
            fails(&mut rig.agent_command(&rig.path("bad"))),
            fails(rig.command("push").arg(rig.path("bad"))),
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
    let rig = Rig::new();
    let data = rig.cold_file("data", MIB);
    let _agent = rig.agent(&rig.table("table", &[&data]));
    let empty = store::table::encode(&Default::default());
    let mut stalled = [connect(&rig), connect(&rig)];
    stalled[0].write_all(b"{\"vers").unwrap();
    stalled[1].write_all(&push_request(&empty)[..50]).unwrap();

    assert_refused(ask(connect(&rig), b"\xff\xfe\n"), "malformed");
    assert_refused(
        ask(connect(&rig), b"{\"version\":1,\"request\":\"dance\"}\n"),
        "malformed",
    );
    assert_refused(
        ask(connect(&rig), b"{\"version\":9,\"request\":\"status\"}\n"),
        "version 9",
    );
    assert_refused(ask(connect(&rig), &[b' '; 100_000]), "limit");
    assert_refused(
        ask(
            connect(&rig),
            b"{\"version\":1,\"request\":\"push\",\"bytes\":99999999999}\n",
        ),
        "limit",
    );
    assert_refused(
        ask(connect(&rig), &push_request(&empty[..empty.len() - 1])),
        "truncated",
    );
    assert_refused(
        ask(connect_as_nobody(&rig), &push_request(&empty)),
        "only root",
    );
    let crowd: Vec<UnixStream> = (0..70).map(|_| connect_as_nobody(&rig)).collect();

    let _launch = rig.launch("");
    rig.settled(1);
    assert_eq!(cached_bytes(&data), MIB);
    drop((stalled, crowd));
}

#[test]
fn only_root_learns_which_programs_ran() {
    if !needs_root() {
        return;
    }
    let rig = Rig::new();
    let _agent = rig.agent(&rig.table("table", &[]));
    let _launch = rig.launch("");
    assert_ne!(rig.settled(1)["programs"], serde_json::json!([]));
    let reply = ask(
        connect_as_nobody(&rig),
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
    let rig = Rig::new();
    let data = rig.cold_file("data", MIB);
    let table = rig.table("table", &[&data]);
    let _agent = rig.agent(&table);
    let request = push_request(&std::fs::read(table).unwrap());
    std::thread::scope(|scope| {
        let launches = scope.spawn(|| {
            for _ in 0..20 {
                evict(&data);
                let launch = rig.launch("cat data");
                wait_until_cached(&data);
                launch.finish();
            }
        });
        while !launches.is_finished() {
            assert_eq!(ask(connect(&rig), &request)["ok"], true);
        }
    });
    assert_eq!(rig.figure("lost_events"), 0);
}

#[test]
fn after_kill_9_nothing_stays_in_the_kernel_and_a_restart_works() {
    if !needs_root() {
        return;
    }
    let rig = Rig::new();
    let data = rig.cold_file("data", MIB);
    let table = rig.table("table", &[&data]);
    let mut agent = rig.agent(&table);
    assert!(fails(&mut rig.agent_command(&table)).contains("another agent"));
    let programs = bpf_programs(agent.pid());
    assert!(!programs.is_empty() && programs.iter().all(|&id| is_loaded(id)));
    agent.kill();
    wait_until("the kernel to drop the probe", || {
        !programs.iter().any(|&id| is_loaded(id))
    });
    fails(&mut rig.command("status"));

    let _agent = rig.agent(&table);
    succeeds(&mut rig.command("status"));
    let _launch = rig.launch("");
    wait_until_cached(&data);
}

fn bpf_programs(pid: u32) -> Vec<u32> {
    let infos = std::fs::read_dir(format!("/proc/{pid}/fdinfo"))
        .unwrap()
        .flatten();
    let texts = infos.filter_map(|info| std::fs::read_to_string(info.path()).ok());
    texts
        .filter_map(|text| {
            text.lines()
                .find_map(|line| line.strip_prefix("prog_id:")?.trim().parse().ok())
        })
        .collect()
}

fn is_loaded(program: u32) -> bool {
    const BPF_PROG_GET_NEXT_ID: u32 = 11;
    let mut ids = [program - 1, 0, 0];
    // SAFETY: the array is the start of `bpf_attr` for this command, and its size is passed.
    let result = unsafe {
        libc::syscall(
            libc::SYS_bpf,
            BPF_PROG_GET_NEXT_ID,
            ids.as_mut_ptr(),
            size_of_val(&ids),
        )
    };
    result == 0 && ids[1] == program
}
