//! Crashes, full disks, damage, rivals and retention.

use std::fs::{self, File};
use std::io::Write;

use engine::event::{Event, Op};
use rustix::process::Signal;

use crate::common::{Mount, fails, forefetch, lost, needs_root, needs_tool, succeeds, write_trace};
use crate::setup::Setup;

#[test]
fn after_kill_9_the_trace_is_whole_and_the_next_start_tidies_it() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let mut recorder = setup.watch(&[]);
    for name in ["a", "b"] {
        setup.touch(name);
        setup.wait_for_open(name);
    }
    recorder.kill();
    let draft = setup.segments()[0].with_file_name(".tmpAbc123.partial");
    fs::write(&draft, "PAR1").unwrap();
    assert!(setup.opened() == ["a", "b"] && setup.segments().len() >= 2);

    succeeds(setup.record().args(["--", "sh", "-c", ": > c"]));
    assert_eq!(setup.opened(), ["a", "b", "c"]);
    assert_eq!((setup.segments().len(), draft.exists()), (2, false));
}

#[test]
fn what_is_visible_survives_a_power_cut() {
    /// `EXT4_IOC_SHUTDOWN` with `NOLOGFLUSH` drops whatever has not reached the device.
    const SHUTDOWN: u32 = 0x8004_587d;
    const NO_LOG_FLUSH: u32 = 2;
    if !needs_root() || !needs_tool("mkfs.ext4") {
        return;
    }
    let mut setup = Setup::new();
    let point = setup.folder.path().join("disk");
    let disk = Mount::image("ext4", 16, &point);
    setup.trace = point.join("trace");
    let mut recorder = setup.watch(&[]);
    // A segment is named a moment before the name is synced; the next one shows that it was.
    for name in ["a", "b"] {
        setup.touch(name);
        setup.wait_for_open(name);
    }
    let root = File::open(&point).unwrap();
    // SAFETY: this ioctl reads one `u32`.
    let cut = unsafe {
        libc::ioctl(
            std::os::fd::AsRawFd::as_raw_fd(&root),
            SHUTDOWN as _,
            &NO_LOG_FLUSH,
        )
    };
    assert_eq!(cut, 0);
    recorder.kill();
    let copy = point.with_extension("copy");
    fs::copy(point.with_extension("img"), &copy).unwrap();
    drop((root, disk));

    let _disk = Mount::new(&["-o", "loop"], copy, &point);
    assert_eq!(setup.opened().first().map(String::as_str), Some("a"));
    let trace = store::trace::Trace::open(&[setup.trace.clone()]).unwrap();
    assert!(trace.damaged().is_empty());
}

#[test]
fn a_full_disk_pauses_recording_and_the_gap_is_counted() {
    if !needs_root() {
        return;
    }
    let mut setup = Setup::new();
    let disk = Mount::new(
        &["-t", "tmpfs", "-o", "size=2m"],
        "none",
        &setup.folder.path().join("disk"),
    );
    setup.trace = disk.path().join("trace");
    let mut recorder = setup.watch(&[]);
    let filler = disk.path().join("filler");
    File::create(&filler)
        .unwrap()
        .write_all(&vec![1; 3 << 20])
        .unwrap_err();
    for _ in 0..5 {
        setup.touch("during");
    }
    recorder.wait_for_log("No space left");
    fs::remove_file(filler).unwrap();
    recorder.wait_for_log("recording resumed");
    setup.touch("after");
    recorder.stop();
    // Forks and exits elsewhere on the machine are events too.
    let (kept, lost) = (
        setup
            .events()
            .iter()
            .filter(|row| row.op != Op::Lost)
            .count() as u64,
        lost(&setup.events()),
    );
    assert!(setup.opened() == ["after"] && lost >= 5);
    assert!(
        recorder
            .log()
            .contains(&format!("recorded {} events, {lost} lost", kept + lost))
    );
}

#[test]
fn events_that_overflow_the_ring_are_counted_and_reported() {
    const OPENS: u64 = 120_000;
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    setup.touch("a");
    let mut recorder = setup.watch(&[]);
    recorder.signal(Signal::STOP);
    for _ in 0..OPENS {
        File::open(setup.files.join("a")).unwrap();
    }
    recorder.signal(Signal::CONT);
    recorder.stop();
    let lost = lost(&setup.events());
    assert!(lost > 0 && recorder.log().contains(&format!("{lost} events were lost")));
    assert!(setup.opened().len() as u64 + lost >= OPENS);
}

#[test]
fn a_second_recorder_on_the_same_folder_is_refused() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let mut first = setup.watch(&[]);
    setup.touch("a");
    assert!(fails(setup.record().args(["--", "touch", "b"])).contains("another forefetch"));
    first.stop();
    assert_eq!(setup.opened(), ["a"]);
}

#[test]
fn a_damaged_segment_is_named_and_the_rest_is_used() {
    let setup = Setup::new();
    for path in ["/a", "/b"] {
        write_trace(
            &setup.trace,
            "h",
            [Event {
                path: path.into(),
                ..Event::default()
            }],
        );
    }
    let damaged = &setup.segments()[0];
    let mut bytes = fs::read(damaged).unwrap();
    bytes[30] ^= 1;
    fs::write(damaged, bytes).unwrap();
    let mut train = forefetch();
    train
        .arg("train")
        .arg(&setup.trace)
        .arg("-o")
        .arg(setup.files.join("table"));
    let output = train.output().unwrap();
    assert!(output.status.success());
    assert!(String::from_utf8_lossy(&output.stderr).contains(damaged.to_str().unwrap()));
    assert_eq!(setup.events()[0].path, "/b".into());
}

#[test]
fn files_rotate_and_the_oldest_go_by_age_and_by_size() {
    if !needs_root() {
        return;
    }
    let setup = Setup::new();
    let ancient = Event {
        path: setup.files.join("ancient").as_path().into(),
        ..Event::default()
    };
    write_trace(&setup.trace, &store::trace::this_host(), [ancient]);
    let mut recorder = setup.watch(&["--max-age", "30d", "--rotate-every", "1s"]);
    setup.touch("a");
    setup.wait_for_open("a");
    setup.touch("b");
    recorder.stop();
    assert!(setup.opened() == ["a", "b"] && setup.segments().len() >= 2);

    succeeds(setup.record().args([
        "--max-size",
        "4KiB",
        "--under",
        ".",
        "--",
        "sh",
        "-c",
        ": > c",
    ]));
    assert_eq!(setup.opened(), ["c"]);
}
