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
