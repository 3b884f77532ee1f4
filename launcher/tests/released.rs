//! The command lines of the released `forefetch-exec` keep working, with the packs of that release.

use std::path::Path;
use std::process::Command;

/// Each line of the fixture is an exit status, what the output begins with, and the arguments.
#[test]
fn every_command_line_of_the_launcher_is_still_accepted() {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/released/fixtures");
    let launcher = std::env::var_os("FOREFETCH_EXEC");
    let launcher = launcher.unwrap_or(env!("CARGO_BIN_EXE_forefetch-exec").into());
    let lines = std::fs::read_to_string(fixtures.join("launcher.txt")).unwrap();
    assert!(!lines.is_empty());
    for line in lines.lines() {
        let [status, start, words] = line.split('\t').collect::<Vec<_>>()[..] else {
            panic!("{line}");
        };
        let mut command = Command::new(&launcher);
        command.current_dir(fixtures.join("second"));
        let output = command.args(words.split(' ')).output().unwrap();
        assert!(
            output.status.code() == status.parse().ok()
                && output.stdout.starts_with(start.as_bytes())
                && (status != "0" || output.stderr.is_empty()),
            "{line}: {output:?}"
        );
    }
}
