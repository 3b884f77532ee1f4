//! Pages that are used through a mapping.
//!
//! The trap gives the address, and so the file as this process opened it. The filemap tracepoints
//! give the pages. A fault that has to wait drops its lock and starts over, so it passes those
//! tracepoints a second time, and the time in between is its latency.
//!
//! Without the filemap tracepoints, the pages are worked out from the address, and an insertion
//! into the page cache shows that the fault has to wait.

use aya_ebpf::programs::BtfTracePointContext as Context;
use forefetch_probe::{flag, kind};

use crate::exec;
use crate::kernel::{Task, address_argument, now, read};
use crate::maps::{Lane, thread_of};
use crate::objects::File;
use crate::report::Report;
use crate::thread::{Mark, Thread, candidate, watched};
use crate::vma::Vma;

pub const PAGE: u64 = 4096;
/// The kernel's default for how much it maps around a read fault.
const AROUND: u64 = 16 * PAGE;
/// Bits of the processor's error code.
const PRESENT: u64 = 1;
const WRITE: u64 = 2;

/// A thread's latest fault.
#[repr(C)]
pub struct Fault {
    address: u64,
    mapping: u64,
    page: u64,
    /// How many faults the thread had completed before this one.
    number: u64,
    began: Mark,
}

impl Fault {
    #[inline(always)]
    fn start(&mut self, task: Task, mapping: u64, page: u64, now_ns: u64) {
        (self.mapping, self.page) = (mapping, page);
        self.number = completed_faults(task);
        self.began = Mark::new(task, now_ns);
    }

    /// Whether it is still being served, and is for one of these pages.
    #[inline(always)]
    fn awaits(&self, task: Task, mapping: u64, first: u64, last: u64) -> bool {
        self.mapping == mapping
            && self.number == completed_faults(task)
            && (first..=last).contains(&self.page)
    }
}

#[inline(always)]
fn completed_faults(task: Task) -> u64 {
    task.get::<u64>(at!(task_minor_faults)) + task.get::<u64>(at!(task_major_faults))
}

#[inline(always)]
pub fn trapped(lane: Lane, address: u64, error: u64) -> Option<()> {
    if error & PRESENT != 0 {
        return None;
    }
    let task = Task::current();
    if config!(filemap) != 0 {
        candidate(task)?.fault.address = address;
        return None;
    }
    let thread = watched(task)?;
    let vma = Vma::at(task, address)?;
    let file = vma.file().filter(|file| file.has_contents())?;
    let now = now();
    let page = vma.offset_of(address) / PAGE;
    thread.fault.address = address;
    thread.fault.start(task, file.mapping(), page, now);
    let span = if error & WRITE == 0 { AROUND } else { PAGE };
    let start = (address & !(span - 1)).max(vma.start());
    let mut report = Report::begin(lane, thread, kind::FAULT, now, now)?;
    report.range(vma.offset_of(start), span.min(vma.end() - start));
    send(report, file)
}

/// A filemap tracepoint, whose arguments are the mapping and the first page.
#[inline(always)]
pub fn served(lane: Lane, context: &Context, last: u64) -> Option<()> {
    let task = Task::current();
    let thread = watched(task)?;
    let (mapping, first) = (address_argument(context, 0), context.arg::<u64>(1));
    let now = now();
    let again = thread.fault.awaits(task, mapping, first, last);
    let waited = again && thread.fault.began.has_waited(task);
    let start_ns = if waited {
        thread.fault.began.time_ns
    } else {
        now
    };
    thread.faulting_ns += now - start_ns;
    if lane == Lane::FAULT {
        thread.fault.start(task, mapping, first, now);
        if again && !waited {
            return None;
        }
    } else {
        thread.fault.mapping = 0;
    }
    let file = file_of(task, thread, mapping)?;
    let mut report = Report::begin(lane, thread, kind::FAULT, start_ns, now)?;
    report.range(first * PAGE, (last + 1 - first) * PAGE);
    report.flag_if(waited, flag::WAITED);
    send(report, file)
}

/// The file through which the thread uses `mapping`.
///
/// The kernel fills mappings without a trap for `mlock` and `MAP_POPULATE`. Then any mapping of
/// the file has to do, though it may be by another of the file's names.
#[inline(always)]
fn file_of(task: Task, thread: &Thread, mapping: u64) -> Option<File> {
    Vma::at(task, thread.fault.address)
        .and_then(Vma::file)
        .filter(|file| file.mapping() == mapping)
        .or_else(|| Vma::any_of(mapping)?.file())
}

/// A page is about to be read from its device, or written.
#[inline(always)]
pub fn inserted(context: &Context) -> Option<()> {
    let task = Task::current();
    let thread = thread_of(task, false)?;
    if thread.launch_pending {
        exec::launch(Lane::INSERT, thread);
    }
    if config!(filemap) != 0 {
        return None;
    }
    let folio = address_argument(context, 0);
    let (mapping, page) = (
        read(folio, at!(folio_mapping)),
        read(folio, at!(folio_index)),
    );
    if !thread.fault.awaits(task, mapping, page, page) {
        return None;
    }
    let file = file_of(task, thread, mapping)?;
    let now = now();
    let mut report = Report::begin(Lane::INSERT, thread, kind::FAULT, now, now)?;
    report.range(page * PAGE, PAGE);
    report.flag_if(true, flag::WAITED);
    send(report, file)
}

#[inline(always)]
fn send(mut report: Report<'_>, file: File) -> Option<()> {
    if report.file_at(file, file.mapped_location()?) {
        report.send();
    }
    None
}
