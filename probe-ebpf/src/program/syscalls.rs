//! System calls: note the arguments on the way in, and report on the way out.
//!
//! By then the kernel has faulted in the path's page, and a descriptor leads to the file however
//! the process came by it.

use forefetch_probe::{flag, kind};

use crate::asked::AT_FDCWD;
use crate::calls::{self, CWD, Call, Kind};
use crate::kernel::{Task, now, read_user};
use crate::machine::{Registers, is_arm64};
use crate::maps::{Hook, attached_ns, thread_of};
use crate::objects::{File, O_TRUNC};
use crate::report::Report;
use crate::state::{Snapshot, Thread};
use crate::thread::watched;
use crate::{exec, names, process};

const AT_REMOVEDIR: u64 = 0x200;
const AT_EMPTY_PATH: u64 = 0x1000;
const MAP_ANONYMOUS: u64 = 0x20;
const MAP_LOCKED_OR_POPULATE: u64 = 0x2000 | 0x8000;

/// The call that the current thread is making, if it is one that is reported, or that changes names.
#[inline(always)]
pub fn classify(registers: Registers, number: u32) -> Option<(Task, Call)> {
    let calls = calls::numbered(number)?;
    // This is how glibc spells `fstat`. To a 32-bit process the number means nothing of interest.
    let fstatat = if is_arm64() { 79 } else { 262 };
    if number == fstatat && registers.argument(3) == AT_EMPTY_PATH {
        return None;
    }
    // On x86, `close` and `fstat` have the numbers of a 32-bit `read` and `open`.
    if is_needless(calls[0]) && registers.is_surely_64_bit() {
        return None;
    }
    let task = Task::current();
    let call = if registers.is_32_bit(task) {
        calls[1]
    } else {
        calls[0]
    };
    (!is_needless(call)).then_some((task, call))
}

#[inline(always)]
fn is_needless(call: Call) -> bool {
    call.kind == Kind::Other || (call.kind == Kind::Map && config!(filemap) != 0)
}

#[inline(always)]
pub fn enter(registers: Registers, number: u64) -> Option<()> {
    // The kernel ignores the upper half.
    let (task, call) = classify(registers, number as u32)?;
    match call.kind {
        Kind::Rearrange | Kind::Unlink => return None,
        Kind::ReadAt if registers.argument(3) == config!(token) => {
            process::handle_request(task, registers.argument(2));
            return None;
        }
        Kind::Exec if config!(descendants_only) != 0 => {
            let thread = thread_of(task, false)?;
            thread.followed |= thread.asked_to_be_followed;
        }
        _ => {}
    }
    let thread = watched(task)?;
    note_call(task, thread, call, registers);
    if thread.call.kind == Kind::Exec {
        exec::entered(Hook::ENTER, task, thread);
    }
    None
}

/// Notes that the thread is in `call` from now on.
#[inline(always)]
pub fn note_call(task: Task, thread: &mut Thread, call: Call, registers: Registers) {
    thread.call = call;
    save_arguments(thread, registers, registers.is_32_bit(task));
    if call.kind == Kind::Map && !fills_mapping(thread.arguments[3]) {
        thread.call.kind = Kind::Other;
        return;
    }
    thread.faulting_ns = 0;
    thread.began = Snapshot::new(task, now());
}

#[inline(always)]
fn save_arguments(thread: &mut Thread, registers: Registers, is_32_bit: bool) {
    let to = &mut thread.arguments;
    to[usize::from(CWD)] = AT_FDCWD.into();
    if !is_32_bit {
        for (index, to) in to[..6].iter_mut().enumerate() {
            *to = registers.argument(index);
        }
        return;
    }
    for (index, to) in to[..6].iter_mut().enumerate() {
        *to = registers.argument_32(index).into();
    }
    match thread.call.kind {
        Kind::ReadAt if thread.call.extra == 4 => to[4] |= to[5] << 32,
        Kind::ReadAt => to[3] |= to[4] << 32,
        Kind::Map => to[5] *= 4096,
        _ => {}
    }
}

/// Whether `mmap` with these flags reads a file at once, and not by later faults.
#[inline(always)]
fn fills_mapping(flags: u64) -> bool {
    flags & MAP_ANONYMOUS == 0 && flags & MAP_LOCKED_OR_POPULATE != 0
}

#[inline(always)]
pub fn exit(registers: Registers, result: i64) -> Option<()> {
    let (task, call) = classify(registers, registers.call_number())?;
    if matches!(call.kind, Kind::Rearrange | Kind::Unlink) {
        let removes_file = call.kind == Kind::Unlink && registers.argument(2) & AT_REMOVEDIR == 0;
        if result >= 0 && !removes_file {
            names::forget_all();
        }
        return None;
    }
    // The read that finds the end of a file or directory says nothing.
    if result == 0 && call.kind as u8 >= Kind::Read as u8 {
        return None;
    }
    let thread = watched(task)?;
    // What is noted may be of an earlier call. The registers still hold this one's arguments.
    if thread.began.time_ns < attached_ns() {
        note_call(task, thread, call, registers);
        if call.kind == Kind::Exec && result == 0 {
            thread.call.kind = Kind::Other;
        }
    }
    let entered = core::mem::replace(&mut thread.call.kind, Kind::Other);
    if entered != call.kind {
        return None;
    }
    let kind = match entered {
        Kind::Open | Kind::OpenHow | Kind::Create if result >= 0 => {
            return opened(task, thread, entered, result as u32);
        }
        Kind::Open | Kind::OpenHow | Kind::Create => kind::OPEN,
        Kind::Lookup => kind::LOOKUP,
        // One that succeeds has been reported, and cleared, by its own tracepoint.
        Kind::Exec => kind::EXEC,
        _ => return used(task, thread, entered, result),
    };
    thread.launch_pending = false;
    looked_up(task, thread, kind, result)
}

/// Starts the report of a call that is ending.
#[inline(always)]
fn ending(
    task: Task,
    thread: &mut Thread,
    kind: u8,
    result: i64,
    waited: bool,
) -> Option<Report<'_>> {
    let (start_ns, faulting_ns) = (thread.began.time_ns, thread.faulting_ns);
    let mut report = Report::begin(Hook::EXIT, task, thread, kind, start_ns, now())?;
    report.event().latency_ns -= faulting_ns;
    report.event().errno = (result.wrapping_neg() & (result >> 63)) as u16;
    report.flag_if(waited, flag::WAITED);
    Some(report)
}

#[inline(always)]
fn opened(task: Task, thread: &mut Thread, call: Kind, descriptor: u32) -> Option<()> {
    let file = File::of_descriptor(task, descriptor)?;
    let extra = thread.argument(thread.call.extra);
    let flags = match call {
        Kind::OpenHow => read_user(extra).unwrap_or(0),
        Kind::Create => O_TRUNC,
        _ => extra,
    };
    let (directory, path) = thread.path_arguments();
    let mut report = ending(task, thread, kind::OPEN, 0, thread.began.has_waited(task))?;
    report.flag_if(file.is_new(flags), flag::CREATED);
    report.send_open(file, directory, path);
    None
}

/// Reports a call that leaves only its path argument to go by.
#[inline(always)]
fn looked_up(task: Task, thread: &mut Thread, kind: u8, result: i64) -> Option<()> {
    let (directory, path) = thread.path_arguments();
    let waited = thread.began.has_waited(task);
    let mut report = ending(task, thread, kind, result, waited)?;
    if report.asked(directory, path)? && !report.asked_for_nothing() {
        report.send();
    }
    None
}

/// Reports a read, a listing or a mapping that is filled at once.
#[inline(always)]
fn used(task: Task, thread: &mut Thread, call: Kind, result: i64) -> Option<()> {
    let file = File::of_descriptor(task, thread.argument(thread.call.descriptor) as u32)?;
    if !file.has_contents() {
        return None;
    }
    let extra = thread.argument(thread.call.extra);
    let bytes = result.max(0) as u64;
    let before = |end: u64| end.saturating_sub(bytes);
    let (kind, offset, length) = match call {
        Kind::List => (kind::LIST, 0, 0),
        Kind::Map => (kind::MAP, extra, thread.arguments[1]),
        Kind::ReadAt if extra as i64 >= 0 => (kind::READ, extra, bytes),
        Kind::Transfer if extra != 0 => (kind::READ, before(read_user(extra)?), bytes),
        Kind::Transfer32 if extra != 0 => {
            (kind::READ, before(read_user::<u32>(extra)?.into()), bytes)
        }
        _ => (kind::READ, before(file.position()), bytes),
    };
    let waited = match call {
        // These also sleep when the other end is slow.
        Kind::Transfer | Kind::Transfer32 => thread.began.has_read(task),
        _ => thread.began.has_waited(task),
    };
    let mut report = ending(task, thread, kind, result, waited)?;
    report.range(offset, length);
    if report.file(file) {
        report.send();
    }
    None
}
