//! Compression, archives, standard input, and what a failure leaves behind.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::common::{binary, fails, forefetch_in, json, needs_tool, read_trace, scratch, succeeds};

fn shell(folder: &Path, script: &str) -> Command {
    let mut command = Command::new("sh");
    command
        .args(["-ec", script])
        .env("FOREFETCH", binary())
        .current_dir(folder);
    command
}

fn write_run(folder: &Path) {
    fs::create_dir(folder.join("run")).unwrap();
    fs::write(folder.join("run/t.9"), "chdir(\"/d\") = 0\nfork() = 10\n").unwrap();
    fs::write(
        folder.join("run/t.10"),
        "open(\"a\", O_RDONLY) = 3\n".repeat(500),
    )
    .unwrap();
    fs::write(folder.join("run/README"), "Traced on a Monday.\n").unwrap();
}

#[test]
fn every_compression_gives_the_same_trace_and_a_cut_one_gives_none() {
    let scratch = scratch();
    let folder = scratch.path();
    write_run(folder);
    let summary = json(&mut forefetch_in(folder, "import run -o plain"));
    assert_eq!(summary["first_skipped_files"][0], "run/README");
    let plain = read_trace(&folder.join("plain"));
    assert_eq!((plain.len(), &plain[1].path), (501, &"/d/a".into()));
    for tool in ["gzip", "xz", "zstd", "bzip2"]
        .into_iter()
        .filter(|tool| needs_tool(tool))
    {
        // Two streams in a row, as parallel compressors and `cat` make them.
        let script = format!(
            "tar cf all.tar run
             (head -c 2000 all.tar | {tool}; tail -c +2001 all.tar | {tool}) > packed
             cat packed | \"$FOREFETCH\" import - -o {tool}
             head -c -3 packed > cut"
        );
        succeeds(&mut shell(folder, &script));
        assert_eq!(read_trace(&folder.join(tool)), plain, "{tool}");
        let message = fails(&mut forefetch_in(folder, "import cut -o none"));
        assert!(
            message.contains("damaged or cut short"),
            "{tool}: {message}"
        );
        assert!(!folder.join("none").exists());
    }
}

#[test]
fn a_failed_import_leaves_the_trace_as_it_was() {
    let scratch = scratch();
    let folder = scratch.path();
    fs::write(folder.join("good.csv"), "path,host\n/a,\n").unwrap();
    fs::write(folder.join("bad.csv"), "path,pid\n/b,1\n/c,x\n").unwrap();
    fs::write(folder.join("clash.csv"), "path,host\n/b,new\n/c,good\n").unwrap();
    fs::write(folder.join("list"), "/d\n").unwrap();
    succeeds(&mut forefetch_in(folder, "import good.csv -o deep/trace"));
    let listing = || succeeds(&mut shell(folder, "find . | sort"));
    let before = listing();
    for (arguments, wanted) in [
        ("good.csv bad.csv -o new/trace", "bad.csv, line 3"),
        ("good.csv -o deep/trace", "exists already"),
        ("clash.csv -o deep/trace", "host=good exists already"),
        ("list good.csv -o deep/trace", "one by one"),
        ("list missing -o deep/trace", "cannot read missing"),
        (
            "list --format strace -o new",
            "line 1 of list is not strace's",
        ),
        ("list -o good.csv", "a trace is a folder"),
    ] {
        let message = fails(&mut forefetch_in(folder, &format!("import {arguments}")));
        assert!(message.contains(wanted), "{message}");
        assert_eq!(listing(), before);
    }
    succeeds(&mut forefetch_in(folder, "import list -o deep/trace"));
    assert_eq!(read_trace(&folder.join("deep/trace")).len(), 2);
}

#[test]
fn relative_paths_start_from_the_given_folder() {
    let scratch = scratch();
    let script = "printf '../a\\n/b\\n' | \"$FOREFETCH\" import --cwd /x/y -o trace";
    succeeds(&mut shell(scratch.path(), script));
    let events = read_trace(&scratch.path().join("trace"));
    assert_eq!(
        (&events[0].path, &events[1].path),
        (&"/x/a".into(), &"/b".into())
    );
}
