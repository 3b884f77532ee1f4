//! strace, fatrace and CSV.

use analyzer::import::{self, Format, Options};
use fastrand::Rng;

use crate::common::{read_trace, socket_folder};
use crate::mutate::{mutated, with_peak};

const STRACE: &str = r#"50<sh> [a_t] 1700000000.1 clone(flags=CLONE_NEWPID|CLONE_FILES <unfinished ...>
51<sh> [a_t] 1700000000.2 openat(dirfd=-100 /* AT_FDCWD */</a>, "b\x41", 0x80000) = 4</a/b> <0.1>
50<sh> [a_t] 1700000000.3 <... clone resumed>) = 51
51<sh> [a_t] 1700000000.4 vfork() = 2<sh> /* 52 in strace's PID NS */
52<sh> [a_t] 1700000000.5 statx(4, "", 0, {stx_mode=0100644, stx_size=1}) = 0
52<sh> [a_t] 1700000000.6 fork() = 3
53<sh> [a_t] 1700000000.7 lseek(4, 9, SEEK_SET) = 9
53<sh> [a_t] 1700000000.8 read(4, "\1", 1) = 1 <2>
 > /lib/c.so(read+0x1) [0x2]
53<sh> [a_t] 1700000000.9 execve("../x", ["x"], 0x1 /* 1 var */) = 0
53<sh> [a_t] 1700000001.0 +++ exited with 0 +++
"#;
const FATRACE: &str = r#"23:59:59.5 cat(5) [1:2]: RO  /a (deleted) exe=/bin/cat, parents=(pid=4 comm=sh),(pid=1)
{"timestamp":1700000000.000001,"comm_raw":[255],"pid":7,"types":"O","inode":4,"path_raw":[47,10],"parents":[{"pid":1}]}
{"timestamp":"00:00:01.000000","comm":"cat","pid":7,"uid":1,"types":"O","path":"/b"}
"#;
const CSV: &str = "# time_ns;op;path;length;waited;host;path_bytes\n\
    1700000000000;read;\"/a\"\"\n\";2.0;true;h;\n# note\n;open;#b;1.0e+01;;;/\\xFF\n";

/// Imports `text`, and returns whether that gave a trace.
#[track_caller]
fn survives(text: &[u8], format: Format, most_bytes: u64) -> bool {
    let folder = socket_folder();
    let (input, trace) = (folder.path().join("in"), folder.path().join("trace"));
    std::fs::write(&input, text).unwrap();
    let options = Options {
        format: Some(format),
        ..Options::default()
    };
    let (outcome, peak) = with_peak(|| import::run(&[input], &trace, &options, |_| {}));
    let shown = text[..text.len().min(2000)].escape_ascii();
    assert!(peak < most_bytes, "{peak} bytes for {shown}");
    let stored = trace.exists().then(|| read_trace(&trace).len() as u64);
    assert_eq!(
        stored,
        outcome.ok().map(|summary| summary.events),
        "{shown}"
    );
    stored.is_some()
}

#[test]
fn damaged_text_is_refused_or_gives_a_trace_that_opens() {
    let mut random = Rng::with_seed(1);
    for (sound, format) in [
        (STRACE, Format::Strace),
        (FATRACE, Format::Fatrace),
        (CSV, Format::Csv),
    ] {
        let damaged = (0..150).map(|_| mutated(sound.as_bytes(), &mut random));
        let imported = damaged.filter(|it| survives(it, format, 32 << 20)).count();
        assert!(imported > 10, "{format}: {imported}");
    }
}

#[test]
fn what_never_ends_or_closes_takes_neither_hours_nor_gigabytes() {
    let lines = |count, line: fn(u32) -> String| (1..=count).map(line).collect::<String>();
    let start = "1 open(\"/a\", 0) = 3\n";
    let forks = lines(20_000, |pid| format!("1 fork() = {}\n", pid + 1));
    let descriptors = lines(5000, |fd| format!("1 dup(3) = {}\n", fd + 3));
    let deep = format!("1 chdir(\"{}\") = 0\n", "/d".repeat(30_000));
    let resumed = "1 <... read resumed>0123456789 <unfinished ...>\n".repeat(30_000);
    for text in [
        format!("{start}1 open({}\n", "\\\"".repeat(500_000)),
        format!("{start}{}\n", "1".repeat(1_000_000)),
        format!("{start}1 read(3, <unfinished ...>\n{resumed}"),
        format!("{start}{descriptors}{deep}{forks}"),
    ] {
        assert!(survives(text.as_bytes(), Format::Strace, 160 << 20));
    }
    let padded = format!("path,pid\n{}\n", "/a ,".repeat(500_000));
    assert!(!survives(padded.as_bytes(), Format::Csv, 160 << 20));
    let nested = format!("a(1): O /a\n{{\"later\":{}\n", "[".repeat(1_000_000));
    assert!(survives(nested.as_bytes(), Format::Fatrace, 32 << 20));
}
