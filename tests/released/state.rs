//! The service's state folder and configuration, and the metrics that it writes.

use std::fs::{self, File};
use std::path::Path;
use std::time::UNIX_EPOCH;

use serde_json::{Value, json};

use crate::common::{fails, forefetch_in, json, needs_root, scratch, succeeds};
use crate::fixture;
use crate::service::Setup;

/// Whether `found` equals `released`, but for keys that were added.
fn includes(found: &Value, released: &Value) -> bool {
    match (found, released) {
        (Value::Object(found), Value::Object(released)) => (released.iter())
            .all(|(key, value)| found.get(key).is_some_and(|it| includes(it, value))),
        (Value::Array(found), Value::Array(released)) => {
            found.len() == released.len() && found.iter().zip(released).all(|(a, b)| includes(a, b))
        }
        _ if found.is_f64() && released.is_f64() => {
            (found.as_f64().unwrap() - released.as_f64().unwrap()).abs() < 1e-6
        }
        _ => found == released,
    }
}

/// Expects the commands to find in the copy in `folder` what those of `release` did.
#[track_caller]
fn assert_whole(release: &str, folder: &Path) {
    for line in fixture::read(&format!("{release}/contents.txt")).lines() {
        let (words, released) = line.split_once('\t').unwrap();
        let found = json(&mut forefetch_in(folder, words));
        let released = serde_json::from_str(released).unwrap();
        assert!(includes(&found, &released), "{words}\n{found}\n{released}");
    }
}

#[test]
fn the_offline_commands_read_all_that_a_release_stored() {
    for release in [fixture::FIRST, fixture::SECOND] {
        let folder = scratch();
        fixture::copy(release, folder.path());
        assert_whole(release, folder.path());
    }
}

#[test]
fn released_evidence_knows_its_hosts_again() {
    let folder = scratch();
    fixture::copy(fixture::SECOND, folder.path());
    fs::create_dir(folder.path().join("host=ann")).unwrap();
    for kind in ["table", "pack"] {
        let [from, to] = ["files", "host=ann"].map(|it| format!("{it}/ann.{kind}"));
        fs::rename(folder.path().join(from), folder.path().join(&to)).unwrap();
        let words = format!("merge files/merged.{kind} {to} --min-hosts 3 -o out");
        let refusal = fails(&mut forefetch_in(folder.path(), &words));
        assert!(refusal.contains("more than 2 of the hosts"), "{refusal}");
    }
}

#[test]
fn a_released_services_table_does_not_vouch_for_the_names_of_its_pack() {
    let folder = scratch();
    fixture::copy(fixture::SECOND, folder.path());
    fs::create_dir(folder.path().join("host=other")).unwrap();
    let [own, other] = ["state/table", "host=other/table"].map(|it| folder.path().join(it));
    store::table::save(&store::table::load(&own).unwrap(), &other).unwrap();
    let words = "merge state/table host=other/table --min-hosts 2 -o out";
    succeeds(&mut forefetch_in(folder.path(), words));
    let out = fs::read(folder.path().join("out")).unwrap();
    let has = |name| String::from_utf8_lossy(&out).contains(name);
    assert!(has("data/a1") && !has("app/packed"));
}

#[test]
fn the_service_goes_on_from_a_released_state_folder_and_configuration() {
    if !needs_root() {
        return;
    }
    for (release, files, episodes) in [(fixture::FIRST, 18, 2), (fixture::SECOND, 17, 4)] {
        let setup = Setup::new();
        fixture::copy(release, setup.folder.path());
        // A service that went by this time, and not by the bookmark, would learn the trace twice.
        let table = File::open(setup.path("state/table")).unwrap();
        table.set_modified(UNIX_EPOCH).unwrap();
        let folder = setup.folder.path().to_str().unwrap();
        let config = fixture::read(&format!("{release}/config.toml"));
        setup.configure(&config.replace("/var/lib/forefetch", folder));

        let mut service = setup.start();
        let status = json(&mut setup.client("status"));
        let table = json!({"predictor": "auto", "files": files, "episodes": episodes});
        let expected = json!({"table": table, "budget_bytes": 4 << 20});
        assert!(includes(&status, &expected), "{status}");
        service.stop();

        assert!(!service.log().contains("took in the pack"));
        assert!(!setup.path("state/set-aside").exists());
        assert_whole(release, setup.folder.path());
        assert!(setup.path("metrics.prom").exists());
    }
}

#[test]
fn every_metric_keeps_its_name_and_type() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    setup.start().stop();
    let text = fs::read_to_string(setup.path("state/metrics.prom")).unwrap();
    let has_sample = |metric: &&str| {
        let (name, _type) = metric.split_once(' ').unwrap();
        text.contains(&format!("\n{name} "))
    };
    let metrics = text.lines().filter_map(|line| line.strip_prefix("# TYPE "));
    let found = metrics.filter(has_sample).map(str::to_owned).collect();
    fixture::assert_all_found("metrics.txt", &found);
}
