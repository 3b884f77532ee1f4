//! execve: the launch, the program that it became, and its interpreters.

use aya_ebpf::programs::BtfTracePointContext as Context;
use aya_log_ebpf::debug;
use forefetch_probe::{flag, kind};

use crate::asked::AT_FDCWD;
use crate::calls::Kind;
use crate::kernel::{Task, Text, now, read, read_once, repeat};
use crate::machine::{Registers, bytes_of};
use crate::maps::{Hook, is_resting, thread_of};
use crate::objects::File;
use crate::report::{Report, wake_collector};
use crate::silence;
use crate::state::{MOST_SCRIPTS, Snapshot, Thread};
use crate::thread::watched;
use crate::vma::Vma;

const AT_BASE: u64 = 7;
/// An exec that failed while the collector rested is still noted. None takes this long.
const LONGEST_EXEC_NS: u64 = 10_000_000_000;
const MOST_WORKS: u32 = 1 << 16;

#[inline(always)]
pub fn entered(hook: Hook, task: Task, thread: &mut Thread) {
    launch(hook, task, thread);
    let mm = task.address(at!(task_mm));
    thread.old_image[0] = File(read(mm, at!(mm_program)));
    let loader = Vma::at(task, loader_address(mm)).and_then(Vma::file);
    thread.old_image[1] = loader.unwrap_or(File(0));
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn loader_address(mm: u64) -> u64 {
    let entry = |index: u32| at!(mm_auxv) + 16 * index;
    (0..16)
        .find(|&index| read::<u64>(mm, entry(index)) == AT_BASE)
        .map_or(0, |index| read(mm, entry(index) + 8))
}

/// Reports the launch. If the path's page is not mapped yet, that is put off until the exec first
/// needs the device, or succeeds.
#[inline(always)]
pub fn launch(hook: Hook, task: Task, thread: &mut Thread) {
    let (directory, path) = thread.path_arguments();
    thread.launch_pending = launch_of(hook, task, thread, directory, path).is_none();
}

#[inline(always)]
fn launch_of(
    hook: Hook,
    task: Task,
    thread: &mut Thread,
    directory: u32,
    path: Text,
) -> Option<()> {
    let start_ns = thread.began.time_ns;
    let mut report = Report::begin(hook, task, thread, kind::LAUNCH, start_ns, start_ns)?;
    let is_for_miss = hook.0 == Hook::INSERT.0 || hook.0 == Hook::BLOCK.0;
    report.flag_if(is_for_miss && is_resting(), flag::WAITED);
    if report.asked(directory, path)? {
        report.send();
    }
    Some(())
}

#[inline(always)]
pub fn succeeded(context: &Context, binprm: u64) -> Option<()> {
    let task = Task::current();
    let thread = watched(task)?;
    let now = now();
    let was_entered = core::mem::replace(&mut thread.call.kind, Kind::Other) == Kind::Exec
        && (config!(may_rest) == 0 || now - thread.began.time_ns < LONGEST_EXEC_NS);
    if !was_entered {
        // The kernel started it, or it began before it was watched.
        thread.began = Snapshot::new(task, now);
        thread.faulting_ns = 0;
        thread.launch_pending = true;
    }
    let name: u64 = read(binprm, at!(binprm_name));
    let binary: u64 = read(binprm, at!(binprm_file));
    let interpreter: u64 = read(binprm, at!(binprm_interpreter));
    let scripts = &mut Hook::EXEC.scratch()?.scripts;
    scripts.files = [File(0); MOST_SCRIPTS];
    if interpreter != name {
        find_scripts();
    }
    let script = read_once(&scripts.files[0].0);
    let program = if script != 0 { script } else { binary };
    let keys = silence::keys(program);
    let is_pending = core::mem::take(&mut thread.launch_pending);
    if is_resting() && !was_entered && silence::covers_exec(keys) != 0 {
        report_image(kind::EXEC.into(), program, 0, keys);
        return None;
    }
    if is_pending {
        launch_of(Hook::EXEC, task, thread, AT_FDCWD, Text::Kernel(name));
    }
    let is_in_scope = report_image(kind::EXEC.into(), program, 0, keys) != 0;
    if is_in_scope && is_resting() {
        wake_collector();
    }
    report_first_page(program);
    if script != 0 {
        // Without the entry, the image that the exec replaced cannot be told from further scripts.
        for script in scripts.files[1..]
            .iter()
            .filter(|it| was_entered && it.0 != 0)
        {
            report_open(script.0, 0);
        }
        report_open(binary, interpreter);
    } else if interpreter != name {
        debug!(context, "an exec is reported as its interpreter's");
    }
    let first_instruction = Registers::of(task).instruction();
    let loader = Vma::at(task, first_instruction)?.file()?;
    let location = loader.mapped_location()?;
    if location != File(binary).location() {
        report_open(loader.0, 0);
    }
    None
}

#[inline(always)]
fn report_open(file: u64, name: u64) {
    report_image(kind::OPEN.into(), file, name, 0);
    report_first_page(file);
}

/// The kernel has closed the scripts by now, but frees a closed file only on the way back to user
/// space. Until then it is on the task's list of pending work, newest first.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn find_scripts() -> u32 {
    let task = Task::current();
    let (Some(scratch), Some(thread)) = (Hook::EXEC.scratch(), thread_of(task, false)) else {
        return 0;
    };
    let scripts = &mut scratch.scripts;
    scripts.cursor = task.address(at!(task_works));
    repeat(MOST_WORKS, || {
        let file = File(scripts.cursor - u64::from(at!(file_work)));
        let is_script = file.was_opened_by_exec()
            && file.inode() != 0
            && file.inode() == file.location().dentry.inode()
            && file != thread.old_image[0]
            && file != thread.old_image[1];
        if is_script {
            let [a, b, c, d, _] = scripts.files;
            scripts.files = [file, a, b, c, d];
        }
        scripts.cursor = read(scripts.cursor, 0);
        scripts.cursor != 0
    });
    0
}

/// Reports a file that the exec opened, by the kernel string `name` if that is not 0. Says
/// whether it is in scope.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn report_image(kind: u32, file: u64, name: u64, keys: u64) -> u32 {
    image(kind as u8, File(file), name, keys).is_some().into()
}

#[inline(always)]
fn image(kind: u8, file: File, name: u64, keys: u64) -> Option<()> {
    let task = Task::current();
    let thread = thread_of(task, false)?;
    let location = file.mapped_location().unwrap_or_else(|| file.location());
    let (start_ns, now) = (thread.began.time_ns, now());
    // An exec sleeps to change processors, so only a read of its own shows that it waited.
    let (waited, faulting_ns) = (thread.began.has_read(task), thread.faulting_ns);
    let mut report = Report::begin(Hook::EXEC, task, thread, kind, start_ns, now)?;
    if kind == kind::EXEC {
        report.event().latency_ns -= faulting_ns;
        report.flag_if(waited, flag::WAITED);
        report.range(keys, 0);
    } else {
        report.event().latency_ns = 0;
    }
    if !report.file_at(file, location) {
        return None;
    }
    if name != 0 {
        report.asked(AT_FDCWD, Text::Kernel(name));
    }
    report.send();
    Some(())
}

/// The kernel has read a file's first page to learn its format.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn report_first_page(file: u64) -> u32 {
    first_page(File(file)).is_some().into()
}

#[inline(always)]
fn first_page(file: File) -> Option<()> {
    let task = Task::current();
    let thread = thread_of(task, false)?;
    let location = file.mapped_location().unwrap_or_else(|| file.location());
    let start_ns = thread.began.time_ns;
    let mut report = Report::begin(Hook::EXEC, task, thread, kind::FAULT, start_ns, now())?;
    report.event().latency_ns = 0;
    report.range(0, bytes_of(1));
    report.file_at(file, location).then(|| report.send())
}
