//! `forefetch forget`.

use std::fs;

use engine::event::Event;
use engine::table::File;

use crate::common::{
    Mount, fails, forefetch, json, needs_root, read_trace, scratch, succeeds, write_trace,
};
use crate::setup::Setup;

#[test]
fn a_running_service_forgets_for_good_and_a_stopped_one_too() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let (more, data) = (setup.path("program.more"), setup.data());
    let mut service = setup.start();
    setup.teach();
    // This launch is still on its way to the trace.
    setup.launch();
    let removed = json(setup.client("forget").arg(&more));
    assert!(
        removed["events"].as_u64() > Some(0) && removed["table_files"] == 1,
        "{removed}"
    );
    assert!(!setup.has_recorded(&more) && !setup.has_saved(&more));
    service.stop();
    assert!(!setup.has_recorded(&more) && !setup.has_saved(&more));
    assert!(setup.has_recorded(&data) && setup.has_saved(&data));

    assert!(fails(setup.client("forget").arg(&data)).contains("--state-dir"));
    let mut forget = setup.client("forget");
    succeeds(
        forget
            .current_dir(setup.folder.path())
            .args(["--state-dir", "state", "./"]),
    );
    assert!(!setup.has_recorded(&data) && !setup.has_saved(&data));
}

#[test]
fn the_status_and_a_pushed_table_forget_too() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let mut service = setup.start();
    setup.teach();
    setup.expect_prefetch();
    let status = || json(&mut setup.client("status"));
    let shows = |text: &str| status()["programs"].to_string().contains(text);
    assert!(shows("program.data"));
    let mut table = store::table::load(&setup.path("state/table")).unwrap();
    (table.files).push(File::unversioned(setup.path("pushed").as_path().into()));
    store::table::save(&table, &setup.path("table")).unwrap();
    succeeds(setup.client("push").arg(setup.path("table")));

    let mut forget = setup.client("forget");
    let removed = json(forget.args([setup.data(), setup.path("pushed")]));
    assert_eq!(removed["table_files"], 1 + 2);
    assert_eq!(status()["table"]["files"], table.files.len() - 2);
    assert!(service.log().contains("a pushed table stays"));
    assert!(!shows("program.data") && shows(r#""name":"program""#));
    succeeds(setup.client("forget").arg(setup.path("program")));
    assert!(!shows(r#""name":"program""#));
    service.stop();
}

#[test]
fn a_damaged_file_that_cannot_be_deleted_is_a_failure() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let mut service = setup.start();
    setup.teach();
    let stuck = Mount::new(&["-ttmpfs"], "none", &setup.path("state/set-aside"));
    fs::write(stuck.path().join("table"), "program.data").unwrap();
    stuck.set_option("ro");
    let mut forget = setup.client("forget");
    forget.arg(setup.data()).arg("--state-dir");
    forget.arg(setup.path("state"));
    assert!(fails(&mut forget).contains("may still hold the name: cannot delete"));
    assert!(!setup.has_saved(&setup.data()));
    service.stop();
    assert!(fails(&mut forget).contains("may still hold the name: cannot delete"));
    drop(stuck);
    succeeds(&mut forget);
}

#[test]
fn a_trace_and_a_table_of_ones_own_can_be_cleaned() {
    let folder = scratch();
    let (trace, table) = (folder.path().join("trace"), folder.path().join("table"));
    let paths = ["/home/a/x", "/home/ab", "/home/a", "/etc/y"].repeat(20);
    let open = |(path, time_ns): (&&str, i64)| Event {
        time_ns,
        path: (*path).into(),
        ..Event::default()
    };
    let events: Vec<Event> = paths.iter().zip(0..).map(open).collect();
    write_trace(&trace, "h", events.clone());
    succeeds(
        forefetch()
            .arg("train")
            .arg(&trace)
            .arg("-o")
            .arg(&table)
            .args(["--predictor", "graph"]),
    );

    let mut forget = forefetch();
    forget
        .args(["forget", "/home/a/", "--trace"])
        .arg(&trace)
        .arg("--table")
        .arg(&table);
    assert_eq!(
        json(&mut forget),
        serde_json::json!({"events": 40, "table_files": 2})
    );
    assert!(
        read_trace(&trace)
            .iter()
            .eq(events.iter().skip(1).step_by(2))
    );
    assert_eq!(store::table::load(&table).unwrap().files.len(), 2);

    fs::write(trace.join("bad.parquet"), "PAR1 /home/a").unwrap();
    assert!(fails(&mut forget).contains("may still hold the name"));
}
