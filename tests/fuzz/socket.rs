//! Every request of the socket, against a running service.

use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;

use fastrand::Rng;
use serde_json::{Value, json};

use crate::common::{
    Cgroup, Running, json, needs_root, push_request, scratch, socket_folder, with_socket,
};
use crate::mutate::mutated;
use crate::table;

const HINTS: &str = r#"{"version":1,"request":"hint"}
{"op":"add","hints":[{"path":"/no-such/a","offset":4096,"length":8192},{"path":[47,255]}]}
{"op":"pending"}
{"op":"cancel"}
"#;

#[test]
fn a_damaged_request_gets_whole_answers_and_the_service_goes_on() {
    if !needs_root() {
        return;
    }
    let (folder, sockets, cgroup) = (scratch(), socket_folder(), Cgroup::new());
    let socket = sockets.path().join("socket");
    let mut run = with_socket("run", &socket);
    run.args(["--config", "/dev/null", "--state-dir"])
        .arg(folder.path());
    let mut service = Running::start_until(run.arg("--cgroup").arg(cgroup.path()), "ready");
    let resident = || {
        json(&mut with_socket("status", &socket))["resident_bytes"]
            .as_u64()
            .unwrap()
    };
    let before = resident();

    let state = folder.path().metadata().unwrap();
    let state = json!({"device": state.dev(), "inode": state.ino()});
    let forget = |names: &[u8]| {
        let line = json!({"version": 1, "request": "forget", "bytes": names.len(), "state": state, "patterns": true});
        [format!("{line}\n").as_bytes(), names].concat()
    };
    let (mut random, mut outcomes) = (Rng::with_seed(3), [0, 0]);
    for round in 0..600 {
        let request = match round % 6 {
            0 => mutated(b"{\"version\":1,\"request\":\"status\"}\n", &mut random),
            1 => mutated(HINTS.as_bytes(), &mut random),
            2 => mutated(&push_request(table::SOUND), &mut random),
            3 => push_request(&table::damaged(table::SOUND, &mut random)),
            4 => mutated(&forget(b"/no-such/a\0"), &mut random),
            _ => forget(
                &[
                    b"/no-such/x",
                    &mutated(b"{a,b}/[c-d]*", &mut random)[..],
                    b"*\0",
                ]
                .concat(),
            ),
        };
        let mut stream = UnixStream::connect(&socket).unwrap();
        let _refused_early = stream
            .write_all(&request)
            .and(stream.shutdown(Shutdown::Write));
        let mut answers = Vec::new();
        let _reset_after_a_refusal = stream.read_to_end(&mut answers);
        assert!(answers.ends_with(b"\n"), "{}", request.escape_ascii());
        for answer in answers.split_inclusive(|&byte| byte == b'\n') {
            let answer: Value = serde_json::from_slice(answer).unwrap();
            outcomes[usize::from(answer["ok"].as_bool().unwrap())] += 1;
        }
    }
    assert!(outcomes.iter().all(|&count| count > 30), "{outcomes:?}");
    assert!(resident() < before + (128 << 20));
    assert!(!service.log().contains("panicked"));
    service.stop();
}
