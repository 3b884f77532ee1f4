//! The client against a scripted agent. The requests here are version 1 of the protocol.

use std::ffi::OsStr;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixListener;

use forefetch_hint::{Error, Hint, Stream};
use serde_json::{Value, json};

const OK: &str = r#"{"ok":true,"pending":7,"a_later_key":1}"#;

/// Runs `client` against an agent that gives `answers` and hangs up. Returns the requests.
fn converse(answers: &[&str], client: impl FnOnce(Result<Stream, Error>)) -> Vec<Value> {
    let folder = tempfile::tempdir().unwrap();
    let socket = folder.path().join("agent.sock");
    let listener = UnixListener::bind(&socket).unwrap();
    std::thread::scope(|scope| {
        let agent = scope.spawn(|| {
            let (connection, _) = listener.accept().unwrap();
            let requests = BufReader::new(&connection).lines();
            let exchanges = answers.iter().zip(requests).map(|(answer, request)| {
                writeln!(&connection, "{answer}").unwrap();
                serde_json::from_str(&request.unwrap()).unwrap()
            });
            exchanges.collect()
        });
        client(Stream::connect_to(&socket));
        agent.join().unwrap()
    })
}

#[test]
fn requests_are_those_of_version_1() {
    let requests = converse(&[OK; 5], |stream| {
        let mut stream = stream.unwrap();
        let odd = Hint::range(OsStr::from_bytes(b"/\xff"), 1, 2);
        stream.extend([Hint::file("./a\n"), odd]).unwrap();
        assert_eq!(stream.pending().unwrap(), 7);
        stream.load().unwrap();
        stream.cancel().unwrap();
    });
    let hints = json!([
        {"path": std::env::current_dir().unwrap().join("a\n")},
        {"path": [47, 255], "offset": 1, "length": 2},
    ]);
    let expected = [
        json!({"version": 1, "request": "hint"}),
        json!({"op": "add", "hints": hints}),
        json!({"op": "pending"}),
        json!({"op": "load"}),
        json!({"op": "cancel"}),
    ];
    assert_eq!(requests, expected);
}

#[test]
fn a_quota_refusal_counts_the_hints_taken_over_all_batches() {
    let full = r#"{"ok":false,"code":"quota","error":"full","accepted":3}"#;
    let mut taken = 0;
    let requests = converse(&[OK, OK, full], |stream| {
        let hints = (0..100_000).map(|n| Hint::file(format!("/{n}")));
        match stream.unwrap().extend(hints) {
            Err(Error::Quota { accepted, .. }) => taken = accepted,
            other => panic!("{other:?}"),
        }
    });
    assert_eq!(taken, requests[1]["hints"].as_array().unwrap().len() + 3);
}

#[test]
fn an_impossible_name_is_reported_after_the_hints_before_it() {
    for bad in [String::new(), "/a\0b".into(), "/a".repeat(3000)] {
        let requests = converse(&[OK; 2], |stream| {
            let result = stream.unwrap().extend(["/a", &bad, "/b"].map(Hint::file));
            assert!(matches!(result, Err(Error::BadPath(_))));
        });
        assert_eq!(requests[1]["hints"], json!([{"path": "/a"}]));
    }
}

#[test]
fn an_absent_refusing_or_vanished_agent_is_an_error_of_its_own() {
    let folder = tempfile::tempdir().unwrap();
    let absent = Stream::connect_to(folder.path().join("none"));
    assert!(matches!(absent, Err(Error::NoAgent { .. })));
    converse(&[r#"{"ok":false,"error":"busy"}"#], |stream| {
        assert_eq!(stream.unwrap_err().to_string(), "the agent refused: busy");
    });
    converse(&[OK], |stream| {
        assert!(matches!(stream.unwrap().cancel(), Err(Error::Io(_))));
    });
}
