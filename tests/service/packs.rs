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
fn what_is_forgotten_does_not_come_back_from_a_pack() {
    if !needs_root() {
        return;
    }
    let setup = with_pack("");
    install(&setup);
    let mut service = setup.start();
    succeeds(setup.client("forget").arg(setup.path("program.more")));
    service.stop();
    setup.start().stop();
    assert!(setup.has_saved(&setup.data()) && !setup.has_saved(&setup.path("program.more")));
}
