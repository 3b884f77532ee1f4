//! The files in `fixtures`.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::common::succeeds;

fn path(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("tests/released/fixtures")
        .join(name)
}

pub fn read(name: &str) -> String {
    let text = fs::read_to_string(path(name)).unwrap();
    assert!(!text.is_empty(), "{name} is empty");
    text
}

/// The folders with what each release stored.
pub const FIRST: &str = ".";
pub const SECOND: &str = "second";

/// Copies what `release` stored into `folder`. Its service's state is then `folder/state`.
pub fn copy(release: &str, folder: &Path) {
    fs::create_dir_all(folder).unwrap();
    let content = path(release).join(".");
    succeeds(Command::new("cp").arg("-r").arg(content).arg(folder));
}

/// Expects each line of the fixture in `found`. A line that ends in `A|B` may end in either.
#[track_caller]
pub fn assert_all_found(name: &str, found: &BTreeSet<String>) {
    let saved = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
    fs::write(
        &saved,
        Vec::from_iter(found.iter().cloned()).join("\n") + "\n",
    )
    .unwrap();
    let is_missing = |line: &&str| {
        let (start, ends) = line.rsplit_once(' ').unwrap();
        !ends
            .split('|')
            .any(|end| found.contains(&format!("{start} {end}")))
    };
    let released = read(name);
    let missing: Vec<_> = released.lines().filter(is_missing).collect();
    assert!(missing.is_empty(), "not in {saved:?}: {missing:#?}");
}
