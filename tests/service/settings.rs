//! The TOML file, and the metrics that it can place.

use std::fs;

use engine::event::Event;
use rustix::process::Signal;

use crate::common::{fails, needs_root, wait_until, write_trace};
use crate::setup::Setup;

#[test]
fn a_reload_applies_good_settings_and_keeps_them_against_bad_ones() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let mut service = setup.start();
    let metrics = setup.path("forefetch.prom");
    setup.configure(&format!("exclude = ['*.more']\nmetrics = {metrics:?}"));
    service.signal(Signal::HUP);
    service.wait_for_log("reloaded");
    setup.configure("exclude = []\nmax_size = 'plenty'");
    service.signal(Signal::HUP);
    service.wait_for_log("line 2 (`max_size = 'plenty'`)");
    setup.teach();
    setup.expect_prefetch();
    service.stop();
    let more = setup.path("program.more");
    assert!(!setup.has_recorded(&more) && !setup.has_saved(&more));

    let metrics = fs::read_to_string(metrics).unwrap();
    let fetched = metrics
        .lines()
        .find_map(|line| line.strip_prefix("forefetch_fetched_bytes_total "));
    assert!(
        fetched.unwrap().parse::<u64>().unwrap() >= 1 << 20,
        "{metrics}"
    );
    // Starting with the defaults instead would record what the user meant to exclude.
    assert!(fails(&mut setup.run()).contains("line 2"));
}

#[test]
fn the_state_is_brought_within_its_size_whatever_the_machine_was_called() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let mut random = fastrand::Rng::with_seed(1);
    let time_ns = std::time::UNIX_EPOCH.elapsed().unwrap().as_nanos() as i64;
    for _ in 0..10 {
        let event = |_| Event {
            time_ns,
            latency_ns: random.u64(..1 << 60),
            ..Event::default()
        };
        write_trace(&setup.path("state/trace"), "old-name", (0..6000).map(event));
    }
    let bytes = || -> u64 {
        let segments = store::trace::segments_in(&setup.path("state/trace")).unwrap();
        segments
            .iter()
            .flat_map(fs::metadata)
            .map(|status| status.len())
            .sum()
    };
    assert!(bytes() > 400 << 10);
    setup.configure("max_size = '256KiB'");
    let _service = setup.start();
    wait_until("pruning", || bytes() < 192 << 10);
    assert!(bytes() > 0);
}
