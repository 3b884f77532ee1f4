//! io_uring requests, as they complete. That happens in a thread of the process that made them.

use forefetch_probe::{ABSENT, flag, kind};

use crate::kernel::{Task, now, read};
use crate::maps::Hook;
use crate::names;
use crate::objects::File;
use crate::report::Report;
use crate::thread::watched;

const READV: u8 = 1;
const READ_FIXED: u8 = 4;
const OPENAT: u8 = 18;
const READ: u8 = 22;
const OPENAT2: u8 = 28;
const RENAMEAT: u8 = 35;
const UNLINKAT: u8 = 36;
const READV_FIXED: u8 = 60;
/// In place of a slot: the kernel picks one, and gives it as the result.
const ANY_SLOT: u32 = u32::MAX;
/// The low bits of a slot's pointer are flags.
const SLOT_FLAGS: u64 = 7;

#[inline(always)]
pub fn completed(request: u64) -> Option<()> {
    let task = Task::current();
    let result = u32::try_from(read::<i32>(request, at!(uring_result))).ok()?;
    let (kind, file, length) = match read(request, at!(uring_opcode)) {
        RENAMEAT | UNLINKAT => {
            names::forget_all();
            return None;
        }
        OPENAT | OPENAT2 => (kind::OPEN, opened(task, request, result)?, 0),
        READ | READV | READ_FIXED | READV_FIXED if result > 0 => {
            (kind::READ, File::at(request, at!(uring_file))?, result)
        }
        _ => return None,
    };
    if !file.has_contents() {
        return None;
    }
    let now = now();
    let mut report = Report::begin(Hook::URING, task, watched(task)?, kind, now, now)?;
    if kind == kind::READ {
        let end: u64 = read(request, at!(uring_position));
        report.range(end.saturating_sub(length.into()), length.into());
    } else {
        let flags = read(request, at!(uring_open_flags));
        report.flag_if(file.is_new(flags), flag::CREATED);
    }
    report.file(file).then(|| report.send())
}

/// An open gives a descriptor, or fills a slot of the ring's own table. Requests count those from 1.
#[inline(always)]
fn opened(task: Task, request: u64, result: u32) -> Option<File> {
    let slot = match read::<u32>(request, at!(uring_slot)) {
        0 => return File::of_descriptor(task, result),
        ANY_SLOT => result,
        slot => slot - 1,
    };
    let slots: u64 = read(read(request, at!(uring_ring)), at!(uring_slots));
    let entry: u64 = read(slots + 8 * u64::from(slot), 0);
    // Since Linux 6.13 a slot points to a node, and that to the file.
    let file = match at!(uring_node_file) {
        ABSENT => entry,
        offset => read(entry, offset),
    };
    (file != 0).then_some(File(file & !SLOT_FLAGS))
}
