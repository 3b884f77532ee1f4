//! Subcommands, flags, their values and their defaults.

use std::process::Command;

use crate::common::{forefetch_in, needs, scratch, succeeds};
use crate::fixture;

#[test]
fn every_subcommand_flag_and_value_is_still_accepted() {
    // Arguments are checked from the left, and `--help` ends that before anything is run.
    for words in fixture::read("arguments.txt").lines() {
        succeeds(forefetch_in(".", words).arg("--help"));
    }
}

#[test]
fn every_default_is_unchanged() {
    for line in fixture::read("defaults.txt").lines() {
        let [subcommand, flag, released] = line.split(' ').collect::<Vec<_>>()[..] else {
            panic!("{line}");
        };
        let help = succeeds(forefetch_in(".", subcommand).arg("-h"));
        assert_eq!(default(&help, flag).as_deref(), Some(released), "{line}");
    }
}

/// The first word after `[default:` in the flag's entry.
fn default(help: &str, flag: &str) -> Option<String> {
    let help = help.replace("\n      --", "\n  --");
    let mut entries = help.split("\n  -").skip(1).map(|entry| format!("-{entry}"));
    let entry = entries.find(|entry| {
        entry
            .lines()
            .take(1)
            .any(|it| it.contains(&format!("{flag} <")))
    })?;
    let rest = entry.split_once("[default:")?.1.trim_start();
    Some(rest.split([']', ',']).next()?.to_owned())
}

#[test]
fn exec_still_takes_its_command_after_the_dashes() {
    let folder = scratch();
    fixture::copy(fixture::SECOND, folder.path());
    let words = "exec --pack files/ann.pack --root root -- echo ran --help";
    let said = succeeds(&mut forefetch_in(folder.path(), words));
    assert_eq!(said, "ran --help\n");
}

/// Each line of the fixture is an exit status, what the output begins with, and the arguments.
#[test]
fn every_command_line_of_the_launcher_is_still_accepted() {
    let launcher = std::env::var_os("FOREFETCH_EXEC").unwrap_or_default();
    if !needs(!launcher.is_empty(), "the launcher, as FOREFETCH_EXEC") {
        return;
    }
    let folder = scratch();
    fixture::copy(fixture::SECOND, folder.path());
    for line in fixture::read("launcher.txt").lines() {
        let [status, start, words] = line.split('\t').collect::<Vec<_>>()[..] else {
            panic!("{line}");
        };
        let mut command = Command::new(&launcher);
        command.current_dir(folder.path()).args(words.split(' '));
        let output = command.output().unwrap();
        assert!(
            output.status.code() == status.parse().ok()
                && output.stdout.starts_with(start.as_bytes())
                && (status != "0" || output.stderr.is_empty()),
            "{line}: {output:?}"
        );
    }
}
