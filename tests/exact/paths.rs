//! However a file was reached and whatever it is called, the event has its path.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::path::Path;

use engine::event::{Flags, Op};
use rustix::fs::{Mode, OFlags, openat};
use rustix::mm::MapFlags;

use crate::watched::{
    CWD, attach, call, drained, in_child, map, open, touch, under, watched_folder,
};

const NAMING: &[Op] = &[Op::Open, Op::Lookup];

fn read_one(mut file: &File) {
    file.read_exact(&mut [0]).unwrap();
}

#[test]
fn relative_paths_and_directory_descriptors_are_resolved() {
    let mut watched = watched_folder!();
    watched.file("a/b/c", 1);
    let seen = watched.lines_of(NAMING, || {
        let folder = open("a/b");
        open("./a//b/./c");
        openat(&folder, "c", OFlags::RDONLY, Mode::empty()).unwrap();
        openat(&folder, "../../a/b/c", OFlags::RDONLY, Mode::empty()).unwrap();
    });
    assert_eq!(seen[0], "open a/b DIRECTORY");
    assert_eq!(seen[1..], ["open a/b/c"; 3]);
}

#[test]
fn an_open_through_a_link_is_preceded_by_a_lookup_of_the_link() {
    let mut watched = watched_folder!();
    watched.file("a/b/c", 1);
    watched.file("a/d", 1);
    symlink("a/b", watched.path("link")).unwrap();
    let events = watched.events(|| {
        open("link/c");
        open("link/../d");
    });
    let expected = [
        "lookup link/c",
        "open a/b/c",
        "lookup link/../d",
        "open a/d",
    ];
    assert_eq!(watched.lines(&events, NAMING), expected);
    assert_eq!(
        (events[0].time_ns, events[0].tid),
        (events[1].time_ns, events[1].tid)
    );
}

#[test]
fn a_failed_open_has_its_errno_and_the_absolute_path_asked_for() {
    let mut watched = watched_folder!();
    watched.file("a/b", 1);
    let absolute = watched.path("none");
    let seen = watched.lines_of(&[Op::Open], || {
        File::open(absolute).unwrap_err();
        File::open("a/b/c").unwrap_err();
        std::env::set_current_dir("a").unwrap();
        File::create("../a").unwrap_err();
        File::open("x/../y").unwrap_err();
    });
    let expected = [
        "none errno 2",
        "a/b/c errno 20",
        "a errno 21",
        "a/x/../y errno 2",
    ];
    assert_eq!(seen, expected.map(|rest| format!("open {rest}")));
}

#[test]
fn descriptors_that_were_duplicated_inherited_or_opened_earlier_are_named() {
    let watched = watched_folder!();
    let early = open(watched.file("early", 1));
    watched.file("a", 2);
    let mut probe = attach(&under(watched.folder()));
    watched.run(|| {
        read_one(&early);
        let copy = open("a").try_clone().unwrap();
        read_one(&copy);
        in_child(|| read_one(&copy));
    });
    let seen = watched.lines(&drained(&mut probe), &[Op::Read]);
    assert_eq!(seen, ["read early 0+1", "read a 0+1", "read a 1+1"]);
}

#[test]
fn a_thread_has_its_own_id_and_neither_forks_nor_exits() {
    let mut watched = watched_folder!();
    watched.file("a", 1);
    let events = watched.events(|| {
        let file = open("a");
        std::thread::spawn(move || read_one(&file)).join().unwrap();
    });
    let ops: Vec<_> = events.iter().map(|event| event.op).collect();
    assert_eq!(ops, [Op::Open, Op::Read, Op::Exit]);
    assert!(events.iter().all(|event| event.pid == events[0].pid));
    assert_ne!(events[1].tid, events[0].tid);
    assert_eq!(events[1].ppid, std::process::id());
}

#[test]
fn a_path_in_a_page_that_is_not_faulted_in_yet_is_read() {
    let mut watched = watched_folder!();
    watched.write("names", b"missing\0");
    let seen = watched.lines_of(&[Op::Open], || {
        let untouched = map(&open("names"), MapFlags::empty());
        call(libc::SYS_openat, [CWD, untouched.as_ptr() as _]);
    });
    assert_eq!(seen, ["open names", "open missing errno 2"]);
}

#[test]
fn an_open_file_follows_renames_and_is_flagged_once_deleted() {
    let mut watched = watched_folder!();
    watched.file("old/a", 4);
    let seen = watched.lines_of(&[Op::Read], || {
        let file = open("old/a");
        read_one(&file);
        fs::rename("old/a", "old/b").unwrap();
        read_one(&file);
        fs::rename("old", "new").unwrap();
        read_one(&file);
        fs::remove_file("new/b").unwrap();
        read_one(&file);
    });
    let expected = ["old/a 0+1", "old/b 1+1", "new/b 2+1", "new/b 3+1 DELETED"];
    assert_eq!(seen, expected.map(|rest| format!("read {rest}")));
}

#[test]
fn a_reused_inode_gets_its_new_name() {
    let mut watched = watched_folder!();
    let seen = watched.lines_of(&[Op::Read], || {
        for round in 0..100 {
            let folder = Path::new(&round.to_string()).join("same");
            fs::create_dir_all(&folder).unwrap();
            fs::write(folder.join("a"), "x").unwrap();
            read_one(&open(folder.join("a")));
            fs::remove_dir_all(round.to_string()).unwrap();
        }
    });
    let expected = (0..100).map(|round| format!("read {round}/same/a 0+1"));
    assert_eq!(seen, expected.collect::<Vec<_>>());
}

#[test]
fn names_keep_newlines_and_bytes_that_are_not_utf8() {
    let mut watched = watched_folder!();
    let path = watched.file(OsStr::from_bytes(b"a\nb/\xff\xfe (deleted)"), 1);
    let missing = path.with_file_name(OsStr::from_bytes(b"\x80\n"));
    let events = watched.events(|| {
        open(&path);
        File::open(&missing).unwrap_err();
    });
    assert_eq!(events[0].path.as_path(), path);
    assert_eq!(events[1].path.as_path(), missing);
}

#[test]
fn the_longest_and_deepest_paths_are_whole() {
    let mut watched = watched_folder!();
    let room = 4095 - watched.folder().as_os_str().len() - 1;
    let deep = watched.file("d/".repeat(400) + "a", 1);
    let long = format!("{}/", "n".repeat(199)).repeat((room - 1) / 200);
    let long = watched.file(long + &"f".repeat((room - 1) % 200 + 1), 1);
    assert_eq!(long.as_os_str().len(), 4095);
    for path in [deep, long] {
        let events = watched.events(|| touch(&path));
        assert_eq!((events[0].op, events[1].op), (Op::Open, Op::Fault));
        for event in &events[..2] {
            assert_eq!(event.path.as_path(), path);
            assert!(!event.flags.contains(Flags::TRUNCATED));
        }
    }
}

#[test]
fn a_path_beyond_the_limit_is_flagged_and_keeps_its_end() {
    let mut watched = watched_folder!();
    let name = "n".repeat(200);
    let events = watched.events(|| {
        for _ in 0..25 {
            fs::create_dir(&name).unwrap();
            std::env::set_current_dir(&name).unwrap();
        }
        File::create("leaf").unwrap();
        // After a rename, the path is walked afresh.
        fs::rename("leaf", "other").unwrap();
        open("other");
        File::open("missing").unwrap_err();
    });
    let opens: Vec<_> = events.iter().filter(|it| it.op == Op::Open).collect();
    assert_eq!(opens.len(), 3);
    for (event, leaf) in opens.iter().zip(["leaf", "other", "missing"]) {
        assert!(event.flags.contains(Flags::TRUNCATED));
        assert!(event.path.as_path().ends_with(Path::new(&name).join(leaf)));
    }
}
