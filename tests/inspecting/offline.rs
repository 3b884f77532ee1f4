//! stats, explain and report, on a trace of one interpreter with two scripts.

use std::os::unix::fs::PermissionsExt;

use engine::event::{Comm, Event, Op};
use tempfile::TempDir;

use crate::common::{fails, forefetch_in, json, scratch, succeeds, write_trace};

const ODD: &str = "/srv/<b>\x1b[2J&/odd.py";

fn recorded() -> TempDir {
    let mut events = Vec::new();
    for pid in 1..=8_u32 {
        let script = if pid % 4 == 0 { ODD } else { "/srv/usual.py" };
        let own = (0..20).map(|number| format!("{script}.d/{number}"));
        let files = ["/opt/lib.so".to_owned(), script.to_owned()]
            .into_iter()
            .chain(own);
        let steps = files.flat_map(|file| [(Op::Open, file.clone()), (Op::Read, file)]);
        let steps = [(Op::Exec, "/opt/interpreter".into())]
            .into_iter()
            .chain(steps);
        events.extend((0..).zip(steps.chain([(Op::Exit, String::new())])).map(
            |(step, (op, path))| Event {
                time_ns: i64::from(pid) * 60_000_000_000 + step * 5_000_000,
                op,
                pid,
                comm: Comm::new(b"interpreter"),
                path: path.as_str().into(),
                length: if op == Op::Read { 8192 } else { 0 },
                latency_ns: if op == Op::Read { 1_000_000 } else { 0 },
                ..Event::default()
            },
        ));
    }
    let folder = scratch();
    write_trace(&folder.path().join("trace"), "test", events);
    folder
}

#[test]
fn stats_counts_the_trace_and_prints_names_as_text() {
    let folder = recorded();
    let stats = json(&mut forefetch_in(&folder, "stats trace"));
    assert_eq!(
        [
            &stats["opens"],
            &stats["distinct_files"],
            &stats["processes"]
        ],
        [176, 44, 8]
    );
    assert!((stats["read_wait_s"].as_f64().unwrap() - 0.176).abs() < 1e-9);
    assert_eq!(stats["files"][0]["name"], "/opt/lib.so");
    let text = succeeds(&mut forefetch_in(&folder, "stats trace --top 50"));
    assert!(
        text.contains("176.0 ms") && text.contains("\\u{1b}[2J") && !text.contains('\x1b'),
        "{text}"
    );
}

#[test]
fn explain_tells_the_scripts_of_a_trained_interpreter_apart() {
    let folder = recorded();
    let explain = |path: &str| forefetch_in(&folder, &format!("explain --table table {path}"));
    assert!(fails(&mut explain("interpreter")).contains("cannot read the table"));
    succeeds(&mut forefetch_in(&folder, "train trace -o table"));
    let variants = &json(&mut explain("/opt/interpreter"))["episodes"][0]["variants"];
    assert_eq!(
        [&variants[0]["signs"][0], &variants[1]["signs"][0]],
        ["/srv/usual.py", ODD]
    );
    let text = succeeds(&mut explain("odd.py"));
    assert!(
        text.contains("variants of /opt/interpreter") && text.contains("odd.py.d/0"),
        "{text}"
    );
    assert!(
        !text.contains('\x1b') && !text.contains("usual.py.d"),
        "{text}"
    );
    assert!(fails(&mut explain("/never/seen")).contains("learned nothing"));
    assert!(fails(&mut explain("17")).contains("2 files end in 17"));

    succeeds(&mut forefetch_in(
        &folder,
        "train trace -o table --predictor last-successor",
    ));
    let rule = &json(&mut explain("usual.py"))["rules"][0];
    assert_eq!(rule["files"][0]["path"], "/srv/usual.py.d/0");
}

#[test]
fn the_report_is_one_private_page_whose_figures_are_the_simulators() {
    let folder = recorded();
    let report = json(&mut forefetch_in(
        &folder,
        "report trace --device network --cache 128KiB -o page.html",
    ));
    let simulated = json(&mut forefetch_in(
        &folder,
        "simulate trace --device network --cache 128KiB --predictor none",
    ));
    assert_eq!(
        report["short_of_memory"]["read_wait_s"],
        simulated["results"][0]["read_wait_s"]
    );
    let path = folder.path().join("page.html");
    let page = std::fs::read_to_string(&path).unwrap();
    assert!(page.contains("would save") && page.matches("<svg").count() >= 2);
    assert!(
        !["src=", "href=", "url(", "\x1b", "/srv/<b>"]
            .iter()
            .any(|text| page.contains(text))
    );
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o077, 0);
    for (arguments, wanted) in [
        ("-o no/page.html", "folder that exists"),
        ("--cache 0", "larger cache"),
        ("--device tape", "tape"),
    ] {
        let message = fails(&mut forefetch_in(
            &folder,
            &format!("report trace {arguments}"),
        ));
        assert!(message.contains(wanted), "{message}");
    }
}

#[test]
fn an_output_replaces_only_a_file_of_its_own_kind() {
    let folder = recorded();
    let run = |words: &str, name: &str| forefetch_in(folder.path(), &format!("{words} -o {name}"));
    let source = "int main() {}\n";
    std::fs::write(folder.path().join("main.c"), source).unwrap();
    for (words, own) in [
        ("train trace", "table"),
        ("groups trace -m 2", "table"),
        ("pack trace --root /srv", "pack"),
        ("report trace --sample 20", "page"),
    ] {
        succeeds(&mut run(words, own));
        succeeds(&mut run(words, own));
        assert!(fails(&mut run(words, "main.c")).contains("is not replaced"));
    }
    for (words, other) in [
        ("train trace", "page"),
        ("report trace", "table"),
        ("calibrate .", "main.c"),
    ] {
        assert!(fails(&mut run(words, other)).contains("is not replaced"));
    }
    assert_eq!(
        std::fs::read_to_string(folder.path().join("main.c")).unwrap(),
        source
    );
}

#[test]
fn stats_train_and_explain_agree_on_the_files_that_are_read() {
    let folder = scratch();
    let uses = [
        (Op::Exec, "/opt/a"),
        (Op::Read, "/opt/a"),
        (Op::Lookup, "/opt/b"),
        (Op::Open, "/opt/c"),
        (Op::Open, "/opt/d"),
        (Op::Read, "/opt/d"),
        (Op::Exit, ""),
    ];
    let events = (0..).zip(uses.repeat(3)).map(|(at, (op, path))| Event {
        time_ns: at * 1_000_000,
        pid: 1 + at as u32 / 7,
        op,
        path: path.into(),
        length: u64::from(op == Op::Read),
        ..Event::default()
    });
    write_trace(&folder.path().join("trace"), "test", events);
    for (words, wanted) in [
        ("stats trace", "3 opened, of which 2 were read"),
        (
            "train trace -o table",
            "read 2 files and name 2 other paths",
        ),
        (
            "explain --table table /opt/a",
            "Reads 2 files (8.0 KiB), and looks up 2 other paths",
        ),
    ] {
        let text = succeeds(&mut forefetch_in(folder.path(), words));
        assert!(text.contains(wanted), "{text}");
    }
}
