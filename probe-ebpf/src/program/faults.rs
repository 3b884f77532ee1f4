//! Pages that are used through a mapping.
//!
//! The trap gives the address, and so the file as this process opened it. The filemap tracepoints
//! give the pages. A fault that has to wait drops its lock and starts over, so it passes those
//! tracepoints a second time, and the time in between is its latency.
//!
//! Without the filemap tracepoints, the pages are worked out from the address, and an insertion
//! into the page cache shows that the fault has to wait. arm64 has no tracepoint for the trap, so
//! there the mapping is looked for among those of the file.

use aya_ebpf::programs::BtfTracePointContext as Context;
use forefetch_probe::{flag, kind};

use crate::exec;
use crate::folios::{cached_part, folio_pages, mapped_with};
use crate::kernel::{Task, address_argument, now, read};
use crate::machine::{bytes_of, huge_pages, is_arm64, page_of};
use crate::mappings::vma_of;
use crate::maps::{Hook, attached_ns, is_resting, thread_of};
use crate::objects::File;
use crate::report::Report;
use crate::state::{Fault, Snapshot, Thread};
use crate::thread::watched;
use crate::vma::Vma;

/// The kernel's default for how much it maps around a read fault.
const AROUND: u64 = 64 << 10;
/// Bits of the processor's error code.
const PRESENT: u64 = 1;
const WRITE: u64 = 2;

impl Fault {
    #[inline(always)]
    fn start(&mut self, task: Task, mapping: u64, page: u64, now_ns: u64) {
        (self.mapping, self.page) = (mapping, page);
        self.number = completed_faults(task);
        self.began = Snapshot::new(task, now_ns);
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
pub fn trapped(hook: Hook, address: u64, error: u64) -> Option<()> {
    if error & PRESENT != 0 {
        return None;
    }
    let task = Task::current();
    let thread = watched(task)?;
    let fault = &mut thread.fault;
    (fault.address, fault.writes) = (address, error & WRITE != 0);
    let filemap = config!(filemap) != 0;
    // Most faults are in the heap, like the one before. If that has been unmapped since, the
    // filemap tracepoints still report all but a huge page.
    if filemap && (fault.writes || fault.heap.covers(address) && fault.heap.file().is_none()) {
        return None;
    }
    let vma = Vma::at(task, address)?;
    let Some(file) = vma.file() else {
        fault.heap = vma;
        return None;
    };
    let (mapping, page) = (file.mapping(), page_of(vma.offset_of(address)));
    let (first, last) = mapped_with(vma, mapping, page);
    let is_huge = last + 1 - first == huge_pages() && !fault.writes;
    // A huge page is mapped without passing the filemap tracepoints.
    if (filemap && !is_huge) || !file.has_contents() {
        return None;
    }
    let span = match (is_huge, fault.writes) {
        (true, _) => bytes_of(huge_pages()),
        (false, true) => bytes_of(1),
        (false, false) => AROUND,
    };
    let now = now();
    if !filemap {
        fault.start(task, mapping, page, now);
    }
    let start = (address & !(span - 1)).max(vma.start());
    let mut report = Report::begin(hook, task, thread, kind::FAULT, now, now)?;
    report.range(vma.offset_of(start), span.min(vma.end() - start));
    send(report, file)
}

/// A filemap tracepoint, whose arguments are the mapping and the first page.
#[inline(always)]
pub fn served(hook: Hook, context: &Context, last: u64) -> Option<()> {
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
    if hook == Hook::FAULT {
        thread.fault.start(task, mapping, first, now);
        if again && !waited {
            return None;
        }
    } else {
        thread.fault.mapping = 0;
    }
    let (vma, file) = mapped(task, thread, mapping, last)?;
    // A page that is not cached is not mapped, so its use would cause a fault of its own.
    let (first, last) = match hook == Hook::FAULT {
        true => (first, last),
        false => cached_part(mapping, first, last)?,
    };
    let (first, last) = if thread.fault.writes {
        (first, last)
    } else {
        (
            mapped_with(vma, mapping, first).0,
            mapped_with(vma, mapping, last).1,
        )
    };
    let mut report = Report::begin(hook, task, thread, kind::FAULT, start_ns, now)?;
    report.range(bytes_of(first), bytes_of(last + 1 - first));
    report.flag_if(waited, flag::WAITED);
    send(report, file)
}

/// The mapping and file through which the thread uses `page` of `mapping`.
///
/// The kernel fills mappings without a trap for `mlock` and `MAP_POPULATE`.
#[inline(always)]
fn mapped(task: Task, thread: &Thread, mapping: u64, page: u64) -> Option<(Vma, File)> {
    let with_file = |vma: Vma| Some((vma, vma.file()?));
    let trapped = match is_arm64() {
        true => None,
        false => Vma::at(task, thread.fault.address),
    };
    (trapped.and_then(with_file))
        .filter(|(_, file)| file.mapping() == mapping)
        .or_else(|| with_file(vma_of(mapping, page)?))
}

/// A page is about to be read from its device, or written.
#[inline(always)]
pub fn inserted(context: &Context) -> Option<()> {
    let task = Task::current();
    let thread = thread_of(task, false)?;
    if thread.launch_pending && thread.began.time_ns >= attached_ns() && !is_resting() {
        exec::launch(Hook::INSERT, task, thread);
    }
    if config!(filemap) != 0 {
        return None;
    }
    let folio = address_argument(context, 0);
    let (mapping, first): (u64, u64) = (
        read(folio, at!(folio_mapping)),
        read(folio, at!(folio_index)),
    );
    if thread.fault.mapping != mapping {
        return None;
    }
    let last = first + folio_pages(mapping, first).max(1) - 1;
    if !thread.fault.awaits(task, mapping, first, last) {
        return None;
    }
    let page = thread.fault.page;
    let (_, file) = mapped(task, thread, mapping, page)?;
    let now = now();
    let mut report = Report::begin(Hook::INSERT, task, thread, kind::FAULT, now, now)?;
    report.range(bytes_of(page), bytes_of(1));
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
