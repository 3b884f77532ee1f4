//! Opens, reads and lookups, by each system call.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{IoSliceMut, Read, Seek, SeekFrom};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, symlink};

use engine::event::{Flags, Op};
use rustix::fs::{CWD as HERE, FileType, Mode, copy_file_range, mknodat, sendfile};
use rustix::io::{ReadWriteFlags, preadv, preadv2};

use crate::common::{Pinned, write_cold_file};
use crate::watched::{CWD, call, open, text, watched_folder};

#[test]
fn each_call_of_the_open_family_is_an_open() {
    let mut watched = watched_folder!();
    watched.file("a", 1);
    watched.file("b", 1);
    let seen = watched.lines_of(&[Op::Open, Op::Lookup], || {
        let how = [0_u64; 3];
        call(libc::SYS_openat, [CWD, text("a")]);
        call(libc::SYS_openat2, [CWD, text("b"), how.as_ptr() as _, 24]);
    });
    assert_eq!(seen, ["open a", "open b"]);
}

#[test]
#[cfg(target_arch = "x86_64")]
fn the_calls_that_take_no_folder_are_opens_and_lookups_too() {
    let mut watched = watched_folder!();
    watched.file("a", 1);
    symlink("a", watched.path("link")).unwrap();
    let seen = watched.lines_of(&[Op::Open, Op::Lookup], || {
        let mut buffer = [0_u64; 64];
        let out = buffer.as_mut_ptr() as usize;
        call(libc::SYS_open, [text("a")]);
        call(libc::SYS_creat, [text("b"), 0o600]);
        call(libc::SYS_stat, [text("link"), out]);
        call(libc::SYS_lstat, [text("a"), out]);
        call(libc::SYS_access, [text("c")]);
        call(libc::SYS_readlink, [text("link"), out, 100]);
    });
    assert_eq!(seen[..2], ["open a", "open b CREATED UNCACHED"]);
    let looked_up = ["link", "a", "c errno 2", "link"];
    assert_eq!(seen[2..], looked_up.map(|rest| format!("lookup {rest}")));
}

#[test]
fn a_direct_read_is_of_no_use_to_the_cache() {
    let mut watched = watched_folder!();
    watched.file("a", 1);
    let seen = watched.lines_of(&[Op::Open], || {
        call(libc::SYS_openat, [CWD, text("a"), libc::O_DIRECT as _]);
        call(libc::SYS_openat, [CWD, text("a"), libc::O_NOFOLLOW as _]);
    });
    assert_eq!(seen, ["open a UNCACHED", "open a"]);
}

#[test]
fn an_open_says_what_kind_of_file_it_found() {
    let mut watched = watched_folder!();
    watched.file("folder/old", 1);
    mknodat(HERE, watched.path("fifo"), FileType::Fifo, Mode::RWXU, 0).unwrap();
    let seen = watched.lines_of(&[Op::Open], || {
        let mut append = File::options();
        append.append(true).create(true);
        open("folder");
        File::options().read(true).write(true).open("fifo").unwrap();
        append.open("folder/old").unwrap();
        append.open("folder/new").unwrap();
        File::create("folder/old").unwrap();
    });
    let expected = [
        "open folder DIRECTORY",
        "open fifo SPECIAL",
        "open folder/old UNCACHED",
        "open folder/new CREATED UNCACHED",
        "open folder/old CREATED UNCACHED",
    ];
    assert_eq!(seen, expected);
}

#[test]
fn an_event_says_who_when_and_which_version() {
    let mut watched = watched_folder!();
    let file = fs::metadata(watched.file("a", 123)).unwrap();
    let before = watched.probe().now_ns();
    let events = watched.events(|| {
        rustix::thread::set_name(c"the actor").unwrap();
        assert_eq!(call(libc::SYS_setuid, [4321]), 0);
        open("a");
    });
    let (event, after) = (&events[0], watched.probe().now_ns());
    assert_eq!((event.op, event.uid), (Op::Open, 4321));
    assert_eq!((event.tid, event.ppid), (event.pid, std::process::id()));
    assert_eq!(event.comm.as_bytes(), b"the actor");
    assert_eq!((event.size, event.inode), (Some(123), Some(file.ino())));
    let mtime_ns = file.mtime() * 1_000_000_000 + file.mtime_nsec();
    assert_eq!(event.mtime_ns, Some(mtime_ns));
    assert!(event.latency_ns > 0);
    assert!(before < event.time_ns && event.time_ns + (event.latency_ns as i64) < after);
    assert!((event.time_ns - mtime_ns).abs() < 600_000_000_000);
}

#[test]
fn each_call_of_the_read_family_gives_the_bytes_really_read() {
    let mut watched = watched_folder!();
    watched.file("a", 1000);
    let seen = watched.lines_of(&[Op::Read], || {
        let (mut file, mut x, mut y) = (open("a"), [0; 10], [0; 20]);
        file.read_exact(&mut x).unwrap();
        file.read_exact_at(&mut y, 500).unwrap();
        let both = &mut [IoSliceMut::new(&mut x), IoSliceMut::new(&mut y)];
        assert_eq!(file.read_vectored(both).unwrap(), 30);
        preadv(&file, both, 600).unwrap();
        preadv2(&file, both, 700, ReadWriteFlags::empty()).unwrap();
        preadv2(&file, both, u64::MAX, ReadWriteFlags::empty()).unwrap();
        file.seek(SeekFrom::End(-5)).unwrap();
        assert_eq!(file.read(&mut y).unwrap(), 5);
        assert_eq!(file.read(&mut y).unwrap(), 0);
    });
    let ranges = [
        "0+10", "500+20", "10+30", "600+30", "700+30", "40+30", "995+5",
    ];
    assert_eq!(seen, ranges.map(|range| format!("read a {range}")));
}

#[test]
fn sendfile_splice_and_copy_file_range_are_reads() {
    let mut watched = watched_folder!();
    watched.file("a", 1000);
    let seen = watched.lines_of(&[Op::Read], || {
        let (from, to) = (open("a"), File::create("b").unwrap());
        let (_reader, pipe) = std::io::pipe().unwrap();
        let splice = |offset: *mut u64, bytes| {
            let (from, pipe) = (from.as_raw_fd() as _, pipe.as_raw_fd() as _);
            call(libc::SYS_splice, [from, offset as _, pipe, 0, bytes])
        };
        sendfile(&to, &from, None, 10).unwrap();
        sendfile(&to, &from, Some(&mut 100), 20).unwrap();
        splice(std::ptr::null_mut(), 30);
        splice(&mut 200, 40);
        copy_file_range(&from, None, &to, None, 50).unwrap();
        copy_file_range(&from, Some(&mut 990), &to, None, 60).unwrap();
    });
    let ranges = ["0+10", "100+20", "10+30", "200+40", "40+50", "990+10"];
    assert_eq!(seen, ranges.map(|range| format!("read a {range}")));
}

#[test]
fn the_read_lengths_of_each_file_add_up_to_its_size() {
    let mut watched = watched_folder!();
    let mut random = fastrand::Rng::with_seed(1);
    // More files than the kernel remembers names, so that some have to be sent again.
    let sizes: Vec<_> = (0..2500).map(|_| random.usize(1..600)).collect();
    let made = sizes.iter().enumerate().map(|(index, &size)| {
        let path = watched.path(index.to_string());
        File::create(&path).unwrap().set_len(size as u64).unwrap();
        (path, size as u64)
    });
    let expected: BTreeMap<_, _> = made.collect();
    let events = watched.events(|| {
        rustix::process::setrlimit(rustix::process::Resource::Nofile, PLENTY).unwrap();
        let mut files: Vec<_> = expected.keys().map(open).collect();
        while !files.is_empty() {
            let index = random.usize(..files.len());
            if files[index]
                .read(&mut [0; 400][..random.usize(1..400)])
                .unwrap()
                == 0
            {
                files.swap_remove(index);
            }
        }
    });
    let mut read = BTreeMap::new();
    for event in events.iter().filter(|event| event.op == Op::Read) {
        let so_far = read.entry(event.path.as_path().to_owned()).or_default();
        assert_eq!(event.offset, *so_far);
        *so_far += event.length;
    }
    assert_eq!(read, expected);
}

const PLENTY: rustix::process::Rlimit = rustix::process::Rlimit {
    current: Some(4000),
    maximum: Some(4000),
};

#[test]
fn only_a_read_that_needs_the_device_has_waited() {
    let mut watched = watched_folder!();
    write_cold_file(&watched.path("a"), 100);
    let events = watched.events(|| {
        let (file, mut buffer) = (open("a"), [1; 100]);
        file.read_exact_at(&mut buffer, 0).unwrap();
        let _cached = Pinned::file("a".as_ref());
        file.read_exact_at(&mut buffer, 0).unwrap();
    });
    let reads = events.iter().filter(|event| event.op == Op::Read);
    let waited = reads.map(|read| read.flags.contains(Flags::WAITED));
    assert_eq!(waited.collect::<Vec<_>>(), [true, false]);
}

#[test]
fn stat_access_and_readlink_are_lookups_of_the_path_as_asked() {
    let mut watched = watched_folder!();
    watched.file("a", 1);
    symlink("a", watched.path("link")).unwrap();
    let seen = watched.lines_of(&[Op::Lookup], || {
        let mut buffer = [0_u64; 64];
        let out = buffer.as_mut_ptr() as usize;
        call(libc::SYS_newfstatat, [CWD, text("link"), out]);
        call(libc::SYS_newfstatat, [CWD, text("b"), out]);
        call(libc::SYS_statx, [CWD, text("a/c"), 0, 0, out]);
        call(libc::SYS_faccessat, [CWD, text("d")]);
        call(libc::SYS_faccessat2, [CWD, text("a")]);
        call(libc::SYS_readlinkat, [CWD, text("link"), out, 100]);
        call(libc::SYS_readlinkat, [CWD, text("a"), out, 100]);
        let (file, itself) = (open("a"), libc::AT_EMPTY_PATH as usize);
        call(
            libc::SYS_newfstatat,
            [file.as_raw_fd() as _, text(""), out, itself],
        );
    });
    let expected = [
        "link",
        "b errno 2",
        "a/c errno 20",
        "d errno 2",
        "a",
        "link",
        "a errno 22",
    ];
    assert_eq!(seen, expected.map(|rest| format!("lookup {rest}")));
}

#[test]
fn reading_a_directory_is_a_listing() {
    let mut watched = watched_folder!();
    watched.file("folder/a", 1);
    let seen = watched.lines_of(&[Op::List], || {
        assert_eq!(fs::read_dir("folder").unwrap().count(), 1);
    });
    assert_eq!(seen, ["list folder DIRECTORY"]);
}

#[test]
fn a_read_under_a_write_lease_is_not_one_to_prefetch() {
    let mut watched = watched_folder!();
    watched.file("a", 1);
    let seen = watched.lines_of(&[Op::Read], || {
        for lease in [libc::F_RDLCK, libc::F_WRLCK] {
            let file = open("a");
            let fd = std::os::fd::AsRawFd::as_raw_fd(&file);
            assert_eq!(
                call(
                    libc::SYS_fcntl,
                    [fd as _, libc::F_SETLEASE as _, lease as _]
                ),
                0
            );
            std::io::read_to_string(&file).unwrap();
        }
    });
    assert_eq!(seen, ["read a 0+1", "read a 0+1 UNCACHED"]);
}
