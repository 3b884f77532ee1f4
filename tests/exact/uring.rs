//! io_uring: opens into descriptors and into slots, and the threads that the kernel starts for it.

use std::ffi::CStr;
use std::process::Command;

use collector::probe::Scope;
use engine::event::Op;
use io_uring::squeue::{Entry, Flags};
use io_uring::types::{DestinationSlot, Fd, Fixed};
use io_uring::{IoUring, opcode};

use crate::common::write_cold_file;
use crate::watched::{attach, drained, under, watched_folder};

fn complete(ring: &mut IoUring, entry: Entry) -> i32 {
    // SAFETY: the buffers outlive the request, which is waited for.
    unsafe { ring.submission().push(&entry).unwrap() };
    ring.submit_and_wait(1).unwrap();
    ring.completion().next().unwrap().result()
}

fn open(path: &'static CStr) -> opcode::OpenAt {
    opcode::OpenAt::new(Fd(libc::AT_FDCWD), path.as_ptr())
}

#[test]
fn opens_and_reads_are_exact() {
    let mut watched = watched_folder!();
    write_cold_file(&watched.path("a"), 100_000);
    let seen = watched.lines_of(&[Op::Open, Op::Read], || {
        let ring = &mut IoUring::new(2).unwrap();
        // SAFETY: this child does not use its input.
        unsafe { libc::close(0) };
        assert_eq!(complete(ring, open(c"a").build()), 0);
        let mut buffer = [0; 5000];
        for offset in [20_000, 21_000, 99_000, 100_000] {
            let read = opcode::Read::new(Fd(0), buffer.as_mut_ptr(), 5000);
            complete(ring, read.offset(offset).build());
        }
        complete(ring, open(c"b").flags(libc::O_CREAT).build());
    });
    let expected = [
        "open a",
        "read a 20000+5000",
        "read a 21000+5000",
        "read a 99000+1000",
        "open b CREATED",
    ];
    assert_eq!(seen, expected);
}

#[test]
fn an_open_into_a_slot_is_not_taken_for_the_descriptor_of_that_number() {
    let mut watched = watched_folder!();
    let decoy = std::fs::File::open(watched.file("decoy", 1)).unwrap();
    for name in ["a", "b", "c"] {
        watched.file(name, 1);
    }
    let seen = watched.lines_of(&[Op::Open, Op::Read], || {
        rustix::stdio::dup2_stdin(&decoy).unwrap();
        rustix::stdio::dup2_stdout(&decoy).unwrap();
        let ring = &mut IoUring::new(2).unwrap();
        ring.submitter().register_files_sparse(8).unwrap();
        let (any, fifth) = (
            DestinationSlot::auto_target(),
            DestinationSlot::try_from_slot_target(5),
        );
        let results = [(c"a", any), (c"b", any), (c"c", fifth.unwrap())]
            .map(|(path, slot)| complete(ring, open(path).file_index(Some(slot)).build()));
        assert_eq!(results, [0, 1, 0]);
        let mut byte = 0;
        complete(ring, opcode::Read::new(Fixed(1), &raw mut byte, 1).build());
    });
    assert_eq!(seen, ["open a", "open b", "open c", "read b 0+1"]);
}

/// Set for the copy of this program that the test below starts.
const ACTOR: &str = "FOREFETCH_TEST_ACTOR";

#[test]
fn the_threads_that_the_kernel_starts_for_a_command_are_followed() {
    if std::env::var_os(ACTOR).is_some() {
        let by_worker = open(c"a").build().flags(Flags::ASYNC);
        assert!(complete(&mut IoUring::new(2).unwrap(), by_worker) > 0);
        let polled = &mut IoUring::builder().setup_sqpoll(10).build(2).unwrap();
        return assert!(complete(polled, open(c"b").build()) > 0);
    }
    let watched = watched_folder!();
    watched.file("a", 1);
    watched.file("b", 1);
    let mut probe = attach(&Scope {
        descendants_only: true,
        ..under(watched.folder())
    });
    let mut actor = Command::new(std::env::current_exe().unwrap());
    actor.args(["--exact", std::thread::current().name().unwrap()]);
    actor.env(ACTOR, "1").current_dir(watched.folder());
    actor.stdout(std::process::Stdio::null());
    assert!(probe.spawn(actor).unwrap().wait().unwrap().success());
    let seen = watched.lines(&drained(&mut probe), &[Op::Open]);
    assert_eq!(seen, ["open a", "open b"]);
}
