//! Who a process is, as the collector's PID namespace sees it.

use forefetch_probe::EventRecord;

use crate::kernel::{Task, read};
use crate::maps::{KNOWN, shared};

/// `PID_MAX_LIMIT`. Added to the id of a process that the collector's PID namespace cannot see.
const UNSEEN: u32 = 1 << 22;
const UPID_BYTES: u64 = 16;

/// The entry of a `struct pid` for the depth of the collector's namespace.
#[inline(always)]
pub fn upid(pid: u64) -> u64 {
    pid + u64::from(at!(pid_numbers)) + UPID_BYTES * u64::from(shared().pid_level)
}

/// The number that the collector's PID namespace has for a `struct pid`.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn local_number(pid: u64) -> u32 {
    let visible = read::<u32>(pid, at!(pid_level)) >= shared().pid_level
        && read::<u64>(upid(pid), at!(upid_namespace)) == shared().pid_namespace;
    if visible {
        read(upid(pid), 0)
    } else {
        read::<u32>(pid, at!(pid_numbers)) + UNSEEN
    }
}

#[inline(always)]
pub fn identify(task: Task, event: &mut EventRecord) {
    event.comm = [task.get(at!(task_comm)), task.get(at!(task_comm) + 8)];
    event.uid = read(task.address(at!(task_cred)), at!(cred_uid));
    event.pid = process_id(task);
    let parent = task.address(at!(task_parent));
    if shared().pid_level == 0 {
        event.tid = task.get(at!(task_pid));
        event.ppid = read(parent, at!(task_tgid));
    } else {
        event.ppid = local_number(read(read(parent, at!(task_leader)), at!(task_thread_pid)));
        event.tid = local_number(task.address(at!(task_thread_pid)));
    }
}

/// The id by which the collector knows `task`'s process.
#[inline(always)]
pub fn process_id(task: Task) -> u32 {
    match shared().pid_level {
        0 => task.get(at!(task_tgid)),
        _ => local_number(read(task.address(at!(task_leader)), at!(task_thread_pid))),
    }
}

/// Notes that the forks and the exit of `task`'s process are to be reported.
#[inline(always)]
pub fn remember(task: Task) -> bool {
    KNOWN.insert(task.get::<u32>(at!(task_tgid)), 0, 0).is_ok()
}
