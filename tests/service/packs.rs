//! Packs as a starting point.

use std::fs;

use rustix::process::Signal;

use crate::common::{forefetch_in, needs_root, succeeds, wait_until};
use crate::setup::Setup;

/// Makes `pack` of one launch of the program, and has the service look into `packs`.
fn with_pack(settings: &str) -> Setup {
    let setup = Setup::new();
    for words in [
        "record -o trace -- ./program",
        "pack trace --root / -o pack",
    ] {
        succeeds(&mut forefetch_in(setup.folder.path(), words));
    }
    fs::create_dir(setup.path("packs")).unwrap();
    setup.configure(&format!("packs = [{:?}]\n{settings}", setup.path("packs")));
    setup
}

fn install(setup: &Setup) {
    fs::copy(setup.path("pack"), setup.path("packs/program.pack")).unwrap();
}

#[test]
fn the_first_launch_is_prefetched_for_and_a_bad_pack_is_one_warning() {
    if !needs_root() {
        return;
    }
    let setup = with_pack("warm_up = false");
    install(&setup);
    fs::write(setup.path("packs/bad.pack"), "nonsense").unwrap();
    let service = setup.start();
    setup.expect_prefetch();
    assert_eq!(service.log().matches("bad.pack").count(), 1);
}

#[test]
fn a_fleets_table_helps_the_first_launch_and_learning_goes_on() {
    if !needs_root() {
        return;
    }
    let setup = with_pack("warm_up = false");
    for host in ["host=a", "host=b"] {
        fs::create_dir(setup.path(host)).unwrap();
        let train = format!("train trace -o {host}/table");
        succeeds(&mut forefetch_in(setup.folder.path(), &train));
    }
    let merge = "merge host=a/table host=b/table --min-hosts 2 -o packs/fleet.table";
    succeeds(&mut forefetch_in(setup.folder.path(), merge));
    let mut service = setup.start();
    setup.expect_prefetch();
    service.stop();
    let table = store::table::load(&setup.path("state/table")).unwrap();
    let mut variants = table.episodes.iter().flat_map(|it| &it.variants);
    assert!(variants.any(|it| it.seen_ns != 0), "no launch was learned");
}

#[test]
fn a_reload_takes_a_new_pack_less_what_is_excluded() {
    if !needs_root() {
        return;
    }
    let setup = with_pack("exclude = ['*.more']");
    let mut service = setup.start();
    install(&setup);
    service.signal(Signal::HUP);
    service.wait_for_log("took in the pack");
    wait_until("a table", || setup.has_saved(&setup.data()));
    setup.expect_prefetch();
    service.stop();
    assert!(!setup.has_saved(&setup.path("program.more")));
}

#[test]
fn what_is_forgotten_does_not_come_back_from_a_pack_whatever_is_damaged() {
    if !needs_root() {
        return;
    }
    let (setup, damaged) = (with_pack(""), ["state/bookmark.json", "state/table"]);
    let more = setup.path("program.more");
    install(&setup);
    let mut service = setup.start();
    succeeds(setup.client("forget").arg(&more));
    service.stop();
    for count in 0..=damaged.len() {
        for name in &damaged[..count] {
            fs::write(setup.path(name), "rubbish").unwrap();
        }
        setup.start().stop();
        assert!(!setup.has_saved(&more), "{count}");
        assert_eq!(setup.has_saved(&setup.data()), count < 2);
    }
}

#[test]
fn a_host_counts_only_for_those_of_a_packs_names_that_it_has_used() {
    if !needs_root() {
        return;
    }
    let setup = with_pack("watch = 'always'");
    install(&setup);
    fs::write(setup.path("source"), "#!/bin/sh\ncksum \"$0.data\"\n").unwrap();
    crate::common::install(setup.path("source"), &setup.path("program"));
    setup.start().stop();
    let mut service = setup.start();
    setup.launch();
    service.stop();
    assert!(setup.has_saved(&setup.path("program.more")));

    fs::create_dir(setup.path("host=other")).unwrap();
    for words in [
        "train trace -o host=other/table",
        "train state/trace --resume state/table -o resumed",
        "forget /absent/name /etc/ld.so.cache --table resumed",
        "merge host=other/table state/table resumed --min-hosts 2 -o fleet",
    ] {
        succeeds(&mut forefetch_in(setup.folder.path(), words));
    }
    let fleet = fs::read(setup.path("fleet")).unwrap();
    let has = |name| String::from_utf8_lossy(&fleet).contains(name);
    assert!(has("program.data") && !has("program.more"));
}
