//! io_uring requests, as they complete. That happens in a thread of the process that made them.

use forefetch_probe::kind;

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

#[inline(always)]
pub fn completed(request: u64) -> Option<()> {
    let task = Task::current();
    let result = u32::try_from(read::<i32>(request, at!(uring_result))).ok()?;
    let (kind, file, length) = match read(request, at!(uring_opcode)) {
        RENAMEAT | UNLINKAT => {
            names::forget_all();
            return None;
        }
        // The end of a file, or an open into the ring's own table, which gives no descriptor.
        _ if result == 0 => return None,
        OPENAT | OPENAT2 => (kind::OPEN, File::of_descriptor(task, result)?, 0),
        READ | READV | READ_FIXED | READV_FIXED => {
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
    }
    report.file(file).then(|| report.send())
}
