//! Crashes, full disks, damage, rivals and retention.

use std::fs::{self, File};
use std::io::Write;

use engine::event::{Event, Op};
use rustix::process::Signal;

use crate::Site;
use crate::common::{Mount, fails, forefetch, needs_root, needs_tool, succeeds, write_trace};

fn lost(site: &Site) -> u64 {
    let rows = site
        .events()
        .into_iter()
        .filter(|event| event.op == Op::Lost);
    rows.map(|row| row.length).sum()
}

#[test]
fn after_kill_9_the_trace_is_whole_and_the_next_start_tidies_it() {
    if !needs_root() {
        return;
    }
    let site = Site::new();
    let mut recorder = site.watch(&[]);
    for name in ["a", "b"] {
        site.touch(name);
        site.wait_for_open(name);
    }
    recorder.kill();
    let draft = site.segments()[0].with_file_name(".tmpAbc123.partial");
    fs::write(&draft, "PAR1").unwrap();
    assert!(site.opened() == ["a", "b"] && site.segments().len() >= 2);

    succeeds(site.record().args(["--", "sh", "-c", ": > c"]));
    assert_eq!(site.opened(), ["a", "b", "c"]);
    assert_eq!((site.segments().len(), draft.exists()), (2, false));
}

#[test]
fn what_is_visible_survives_a_power_cut() {
    /// `EXT4_IOC_SHUTDOWN` with `NOLOGFLUSH` drops whatever has not reached the device.
    const SHUTDOWN: u32 = 0x8004_587d;
    const NO_LOG_FLUSH: u32 = 2;
    if !needs_root() || !needs_tool("mkfs.ext4") {
        return;
    }
    let mut site = Site::new();
    let point = site.folder.path().join("disk");
    let disk = Mount::image("ext4", 16, &point);
    site.trace = point.join("trace");
    let mut recorder = site.watch(&[]);
    // A segment is named a moment before the name is synced; the next one shows that it was.
    for name in ["a", "b"] {
        site.touch(name);
        site.wait_for_open(name);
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
    assert_eq!(site.opened().first().map(String::as_str), Some("a"));
    let trace = store::trace::Trace::open(&[site.trace.clone()]).unwrap();
    assert!(trace.damaged().is_empty());
}

#[test]
fn a_full_disk_pauses_recording_and_the_gap_is_counted() {
    if !needs_root() {
        return;
    }
    let mut site = Site::new();
    let disk = Mount::new(
        &["-t", "tmpfs", "-o", "size=2m"],
        "none",
        &site.folder.path().join("disk"),
    );
    site.trace = disk.path().join("trace");
    let mut recorder = site.watch(&[]);
    let filler = disk.path().join("filler");
    File::create(&filler)
        .unwrap()
        .write_all(&vec![1; 3 << 20])
        .unwrap_err();
    for _ in 0..5 {
        site.touch("during");
    }
    recorder.wait_for_log("No space left");
    fs::remove_file(filler).unwrap();
    recorder.wait_for_log("recording resumed");
    site.touch("after");
    recorder.stop();
    // Forks and exits elsewhere on the machine are events too.
    let (kept, lost) = (
        site.events()
            .iter()
            .filter(|row| row.op != Op::Lost)
            .count() as u64,
        lost(&site),
    );
    assert!(site.opened() == ["after"] && lost >= 5);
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
    let site = Site::new();
    site.touch("a");
    let mut recorder = site.watch(&[]);
    recorder.signal(Signal::STOP);
    for _ in 0..OPENS {
        File::open(site.files.join("a")).unwrap();
    }
    recorder.signal(Signal::CONT);
    recorder.stop();
    let lost = lost(&site);
    assert!(lost > 0 && recorder.log().contains(&format!("{lost} events were lost")));
    assert!(site.opened().len() as u64 + lost >= OPENS);
}

#[test]
fn a_second_recorder_on_the_same_folder_is_refused() {
    if !needs_root() {
        return;
    }
    let site = Site::new();
    let mut first = site.watch(&[]);
    site.touch("a");
    assert!(fails(site.record().args(["--", "touch", "b"])).contains("another forefetch"));
    first.stop();
    assert_eq!(site.opened(), ["a"]);
}

#[test]
fn a_damaged_segment_is_named_and_the_rest_is_used() {
    let site = Site::new();
    for path in ["/a", "/b"] {
        write_trace(
            &site.trace,
            "h",
            [Event {
                path: path.into(),
                ..Event::default()
            }],
        );
    }
    let victim = &site.segments()[0];
    let mut bytes = fs::read(victim).unwrap();
    bytes[30] ^= 1;
    fs::write(victim, bytes).unwrap();
    let mut train = forefetch();
    train
        .arg("train")
        .arg(&site.trace)
        .arg("-o")
        .arg(site.files.join("table"));
    let output = train.output().unwrap();
    assert!(output.status.success());
    assert!(String::from_utf8_lossy(&output.stderr).contains(victim.to_str().unwrap()));
    assert_eq!(site.events()[0].path, "/b".into());
}

#[test]
fn files_rotate_and_the_oldest_go_by_age_and_by_size() {
    if !needs_root() {
        return;
    }
    let site = Site::new();
    let ancient = Event {
        path: site.files.join("ancient").as_path().into(),
        ..Event::default()
    };
    write_trace(&site.trace, &store::trace::this_host(), [ancient]);
    let mut recorder = site.watch(&["--max-age", "30d", "--rotate-every", "1s"]);
    site.touch("a");
    site.wait_for_open("a");
    site.touch("b");
    recorder.stop();
    assert!(site.opened() == ["a", "b"] && site.segments().len() >= 2);

    succeeds(site.record().args([
        "--max-size",
        "4KiB",
        "--under",
        ".",
        "--",
        "sh",
        "-c",
        ": > c",
    ]));
    assert_eq!(site.opened(), ["c"]);
}
