//! `forefetch manual`, whose output goes into the package.

use std::fs;

use crate::common::{forefetch, scratch, succeeds};

#[test]
fn every_subcommand_has_a_man_page_and_a_completion() {
    let share = scratch();
    succeeds(forefetch().arg("manual").arg(share.path()));
    let read = |name: &str| fs::read_to_string(share.path().join(name)).unwrap();
    let completions = read("bash-completion/completions/forefetch");

    let help = succeeds(forefetch().arg("--help"));
    let listing = help.split("\n\n").find(|it| it.starts_with("Commands:"));
    let entries = listing
        .unwrap()
        .lines()
        .filter_map(|it| it.strip_prefix("  "));
    let names = entries.filter_map(|entry| entry.split(' ').next());
    let names: Vec<_> = names.filter(|it| !["", "help"].contains(it)).collect();
    assert!(names.contains(&"measure") && !names.contains(&"manual"));
    for name in names {
        assert!(read(&format!("man/man1/forefetch-{name}.1")).contains("SYNOPSIS"));
        assert!(
            completions.contains(&format!("forefetch,{name})")),
            "{name}"
        );
    }
}
