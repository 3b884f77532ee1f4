//! The keys of all JSON output, with their types.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::unix::net::UnixStream;
use std::path::Path;

use serde_json::{Value, json};

use crate::common::{
    MIB, Pinned, Running, ask, compile, forefetch_in, json, needs_root, needs_tool, push_request,
    scratch, succeeds, write_cold_file,
};
use crate::fixture;
use crate::service::Setup;

/// Lines such as `stats.files[].name string`.
#[derive(Default)]
struct Keys(BTreeSet<String>);

impl Keys {
    fn add(&mut self, path: &str, value: &Value) {
        let kind = match value {
            Value::Null => "null",
            Value::Bool(_) => "boolean",
            Value::Number(number) if number.is_f64() => "float",
            Value::Number(_) => "integer",
            Value::String(_) => "string",
            Value::Array(items) => {
                return items
                    .iter()
                    .for_each(|item| self.add(&format!("{path}[]"), item));
            }
            Value::Object(fields) => {
                return fields
                    .iter()
                    .for_each(|(key, field)| self.add(&format!("{path}.{key}"), field));
            }
        };
        self.0.insert(format!("{path} {kind}"));
    }

    /// Runs a command line in `folder`, and files its keys under the subcommand.
    #[track_caller]
    fn add_output(&mut self, folder: &Path, words: &str) {
        let (subcommand, rest) = words.split_once(' ').unwrap();
        let text = succeeds(&mut forefetch_in(
            folder,
            &format!("{subcommand} --json {rest}"),
        ));
        self.add(subcommand, &serde_json::from_str(&text).unwrap());
    }
}

#[test]
fn the_commands_that_need_no_root_keep_their_keys() {
    let (folder, mut keys) = (scratch(), Keys::default());
    let folder = folder.path();
    fixture::copy(fixture::FIRST, folder);
    write_cold_file(&folder.join("disk/large"), 8 * MIB);
    fs::create_dir(folder.join("logs")).unwrap();
    let many: String = (0..200).map(|number| format!("/{number}\n")).collect();
    for (name, text) in [
        ("loop", &*many.repeat(3)),
        ("logs/strace", "open(\"/a\", O_RDONLY) = 3\nopen(\"/b\n"),
        ("logs/README", "Not a log.\n"),
        ("events.csv", "path,colour\n/a,red\n"),
        ("list", "/a\n/b\n/1\n/a\n/b\n/2\n/a\n/b\n/3\n/a\n/4\n"),
    ] {
        fs::write(folder.join(name), text).unwrap();
    }
    for words in [
        "import logs -o from-strace",
        "import events.csv -o from-csv",
        "import list -o from-list",
        "import loop -o from-loop",
        "stats state/trace",
        "train state/trace --predictor ppm -o rules",
        "evaluate state/trace --all --calibration",
        "explain --table state/table /srv/app/shell",
        "explain --table state/table /srv/app/a.sh",
        "explain --table rules /srv/app/data/a1",
        "groups state/trace -m 2",
        "groups from-list -m 2",
        "simulate state/trace --cache 256KiB,512KiB --predictor auto --predictor graph",
        "simulate state/trace --cache 256KiB --table state/table --device network --link 1GB",
        "simulate state/trace --table state/table",
        "simulate from-loop --predictor last-successor --cache 8KiB --think 50ms",
        "simulate state/trace --hints 1 --device spindle",
        "report state/trace",
        "model --paper",
        "model --device hdd --link 1GB",
        "model --device cheetah",
        "model --device local",
        "model --device network",
        "model --device spindle",
        "model --device ssd",
        "calibrate disk --duration 200ms -o profile.json",
        "model --device profile.json",
        "simulate state/trace --device profile.json --predictor none --no-equivalent",
        "pack second/state/trace --root /srv/app -o pack",
        "merge second/files/merged.table second/files/ann.table -o merged",
        "explain second/files/ann.pack",
        "evaluate second/state/trace --device hdd",
        "forget /srv/app/data --trace state/trace --table state/table",
    ] {
        keys.add_output(folder, words);
    }
    fixture::assert_all_found("offline-keys.txt", &keys.0);
}

#[test]
fn the_commands_that_load_the_probe_keep_their_keys() {
    if !needs_root() || !needs_tool("cc") {
        return;
    }
    let (folder, mut keys) = (scratch(), Keys::default());
    let folder = folder.path();
    compile(include_str!("../measure/reader.c"), &folder.join("reader"));
    write_cold_file(&folder.join("pinned"), 4096);
    let _not_evicted = Pinned::file(&folder.join("pinned"));
    keys.add_output(folder, "measure --runs 1 -- ./reader log pinned");
    keys.add_output(folder, "record -o trace -- true");
    keys.add_output(folder, "doctor --socket absent");
    fixture::assert_all_found("probe-keys.txt", &keys.0);
}

#[test]
fn the_socket_and_its_clients_keep_their_requests_and_keys() {
    if !needs_root() {
        return;
    }
    let (setup, mut keys) = (Setup::new(), Keys::default());
    let connect = || UnixStream::connect(setup.socket()).unwrap();
    let line = |request: Value| format!("{request}\n").into_bytes();
    let add_status = |keys: &mut Keys| {
        let request = line(json!({"version": 1, "request": "status"}));
        keys.add("socket.status", &ask(&connect(), &request));
        for subcommand in ["status", "top"] {
            keys.add(subcommand, &json(&mut setup.client(subcommand)));
        }
    };
    let mut service = setup.start();
    setup.teach();
    setup.expect_prefetch();
    add_status(&mut keys);

    let mut expect = |name: &str, answer: Value, ok: bool, code: Option<&str>| {
        let found = (answer["ok"].as_bool(), answer["code"].as_str());
        assert_eq!(found, (Some(ok), code), "{name}: {answer}");
        keys.add(&format!("socket.{name}"), &answer);
    };
    fixture::copy(fixture::FIRST, &setup.path("released"));
    for name in [
        "state/table",
        "second/state/table",
        "second/files/merged.table",
    ] {
        let table = fs::read(setup.path("released").join(name)).unwrap();
        expect("push", ask(&connect(), &push_request(&table)), true, None);
    }
    expect("refusal", ask(&connect(), b"{}\n"), false, None);

    // Nobody reads this file, and it is too large to pass, so the hints after it use up the quota.
    File::create(setup.path("huge"))
        .unwrap()
        .set_len(2 << 30)
        .unwrap();
    let huge = json!({"op": "add", "hints": [{"path": setup.path("huge")}]});
    let many = json!({"op": "add", "hints": vec![json!({"path": "/a"}); 10_000]});
    let range =
        json!({"path": setup.data().as_os_str().as_encoded_bytes(), "offset": 1, "length": 1});
    let stream = connect();
    let send = |request: &Value| ask(&stream, &line(request.clone()));
    expect(
        "hint",
        send(&json!({"version": 1, "request": "hint"})),
        true,
        None,
    );
    expect(
        "add",
        send(&json!({"op": "add", "hints": [range]})),
        true,
        None,
    );
    expect("load", send(&json!({"op": "load"})), true, None);
    for request in [&huge].into_iter().chain([&many; 9]) {
        expect("add", send(request), true, None);
    }
    expect("quota", send(&many), false, Some("quota"));
    expect("pending", send(&json!({"op": "pending"})), true, None);
    expect("cancel", send(&json!({"op": "cancel"})), true, None);
    expect("malformed", send(&json!({})), false, Some("malformed"));
    keys.add("forget", &json(setup.client("forget").arg(setup.data())));
    service.stop();

    let mut paused = setup.client("agent");
    paused
        .args(["--memory-budget=0", "--cgroup"])
        .arg(setup.cgroup.path());
    let _agent = Running::start_until(&mut paused, "listening on");
    add_status(&mut keys);
    fixture::assert_all_found("socket-keys.txt", &keys.0);
}
