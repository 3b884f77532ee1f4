//! The signal that ends a rest: a thread needs a device for something that it reads.
//!
//! Data shows as a page that enters the cache. Writes bring pages too, so the thread's registers
//! have to say what it is doing. Metadata shows as a read of a block device during a look-up.

use forefetch_probe::{flag, kind};

use crate::calls::{Call, Kind};
use crate::kernel::{Task, now, read};
use crate::machine::{Registers, bytes_of};
use crate::mappings::vma_of;
use crate::maps::{Hook, is_resting, shared, thread_of};
use crate::objects::File;
use crate::report::Report;
use crate::state::Thread;
use crate::syscalls::{classify, note_call};
use crate::thread::watched;
use crate::{exec, silence};

/// What the call number is while a thread is in the kernel for a fault.
const NO_CALL: u32 = u32::MAX;
/// The bits of a request's flags that say what it does. A read has none of them.
const OPERATION: u32 = 0xff;
/// Stands for the mapping of all metadata.
const METADATA: u64 = 1;
/// Misses of one file that are closer than this are one stream, of which only the first few
/// waits are signalled.
const STREAM_GAP_NS: u64 = 1_000_000_000;
const SIGNALLED_WAITS: u64 = 16;
/// And those closer than this are one wait, as for the pages of one readahead.
const SAME_WAIT_NS: u64 = 50_000;
/// An exec brings many pages at once, and is reported once for those.
const SAME_EXEC_NS: u64 = 1_000_000;

#[inline(always)]
pub fn inserted(folio: u64) {
    let (mapping, page) = (
        read(folio, at!(folio_mapping)),
        read(folio, at!(folio_index)),
    );
    missed(Hook::INSERT.0, mapping, page);
}

#[inline(always)]
pub fn requested(bio: u64) {
    if read::<u32>(bio, at!(bio_operation)) & OPERATION == 0 {
        missed(Hook::BLOCK.0, METADATA, 0);
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn missed(hook: u32, mapping: u64, page: u64) -> u32 {
    signal(Hook(hook), mapping, page).is_some().into()
}

#[inline(always)]
fn signal(hook: Hook, mapping: u64, page: u64) -> Option<()> {
    let task = Task::current();
    // A database comes here twice for each read.
    if thread_of(task, false).is_some_and(|it| it.silent_until_ns > 0 && it.silent_until_ns > now())
    {
        return None;
    }
    let (registers, mm) = (Registers::of(task), task.address(at!(task_mm)));
    let number = registers.call_number();
    let call: Option<Call> = match number {
        _ if mm == 0 => return None,
        NO_CALL => None,
        _ => Some(classify(registers, number)?.1),
    };
    let is_for_data = match call.map_or(Kind::Map, |call| call.kind) {
        Kind::Exec => mapping != METADATA,
        Kind::Open | Kind::OpenHow | Kind::Lookup | Kind::List => false,
        Kind::Other | Kind::Create | Kind::Rearrange | Kind::Unlink => return None,
        _ => true,
    };
    // The collector's workers may be processes of its own.
    let parent: u32 = read(task.address(at!(task_parent)), at!(task_tgid));
    if is_for_data == (mapping == METADATA) || parent == shared().collector {
        return None;
    }
    let (thread, now) = (watched(task)?, now());
    let (last, last_ns) = core::mem::replace(&mut thread.missed, (mapping, now));
    if !is_resting() {
        return None;
    }
    // Once the new image is being mapped, the path that was asked for has gone.
    let has_path = read::<u64>(mm, at!(mm_code)) != 0;
    if let Some(call) = call.filter(|call| call.kind == Kind::Exec && has_path) {
        if thread.call.kind != Kind::Exec || now - thread.began.time_ns > SAME_EXEC_NS {
            note_call(task, thread, call, registers);
            exec::entered(hook, task, thread);
        }
        return None;
    }
    if last == mapping && now - last_ns < SAME_WAIT_NS {
        return None;
    }
    let is_stream = last == mapping && mapping != METADATA && now - last_ns < STREAM_GAP_NS;
    thread.waits = if is_stream { thread.waits + 1 } else { 0 };
    if thread.waits >= SIGNALLED_WAITS {
        return None;
    }
    if silence::covers_process(task) {
        thread.silent_until_ns = now + STREAM_GAP_NS;
        return None;
    }
    let Some(call) = call.filter(|call| !matches!(call.kind, Kind::Exec | Kind::Map)) else {
        return report_page(hook, task, thread, vma_of(mapping, page)?.file()?, page);
    };
    note_call(task, thread, call, registers);
    // The call's end may go unseen, and then what is noted must not pass for a later call's.
    (thread.call.kind, thread.began.time_ns) = (Kind::Other, 0);
    let (descriptor, path) = thread.path_arguments();
    if matches!(call.kind, Kind::Open | Kind::OpenHow | Kind::Lookup) {
        let mut report = Report::begin(hook, task, thread, kind::MISS, now, now)?;
        return report.asked(descriptor, path)?.then(|| report.send());
    }
    let file = File::of_descriptor(task, descriptor)?;
    // A copy also brings the pages that it writes.
    let is_copy = matches!(call.kind, Kind::Transfer | Kind::Transfer32);
    (!is_copy || file.mapping() == mapping).then_some(())?;
    report_page(hook, task, thread, file, page)
}

#[inline(always)]
fn report_page(hook: Hook, task: Task, thread: &mut Thread, file: File, page: u64) -> Option<()> {
    let now = now();
    let mut report = Report::begin(hook, task, thread, kind::MISS, now, now)?;
    report.range(bytes_of(page), bytes_of(1));
    report.flag_if(true, flag::WAITED);
    // A closure would get a frame of its own, for which Linux 6.1 has no room here.
    (report.file_at(file, file.mapped_location()?)).then_some(())?;
    report.send();
    Some(())
}
