//! Who a process is, and its birth and death.

use forefetch_probe::{EventRecord, kind, request};

use crate::kernel::{Task, now, read};
use crate::maps::{KNOWN, Lane, shared, thread_of};
use crate::names;
use crate::objects::Location;
use crate::report::{Report, ring_bell};
use crate::thread::{candidate, watched};

/// `PID_MAX_LIMIT`. Added to the id of a process that the collector's PID namespace cannot see.
const UNSEEN: u32 = 1 << 22;
const UPID_BYTES: u64 = 16;

/// Carries out a [`request`] of the collector, or of a child that it is starting.
#[inline(always)]
pub fn obey(task: Task, request: u64) {
    let shared = shared();
    if request == request::START && shared.collector == 0 {
        let pid = task.address(at!(task_thread_pid));
        shared.pid_level = read(pid, at!(pid_level));
        shared.pid_namespace = read(upid(pid), at!(upid_namespace));
        shared.mount_namespace = mount_namespace(task);
        shared.root = Location::root_of(task);
        shared.collector = task.get(at!(task_tgid));
        ring_bell();
    } else if request == request::FOLLOW {
        match thread_of(task, true) {
            Some(thread) => thread.volunteered = true,
            None => Lane::ENTER.count_lost(),
        }
    }
}

#[inline(always)]
fn mount_namespace(task: Task) -> u64 {
    read(task.address(at!(task_nsproxy)), at!(nsproxy_mounts))
}

/// The entry of a `struct pid` for the depth of the collector's namespace.
#[inline(always)]
fn upid(pid: u64) -> u64 {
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
    let parent = task.address(at!(task_parent));
    if shared().pid_level == 0 {
        event.tid = task.get(at!(task_pid));
        event.pid = task.get(at!(task_tgid));
        event.ppid = read(parent, at!(task_tgid));
    } else {
        event.ppid = local_number(read(read(parent, at!(task_leader)), at!(task_thread_pid)));
        event.pid = local_number(read(task.address(at!(task_leader)), at!(task_thread_pid)));
        event.tid = local_number(task.address(at!(task_thread_pid)));
    }
}

/// Notes that the forks and the exit of `task`'s process are to be reported.
#[inline(always)]
pub fn remember(task: Task) -> bool {
    KNOWN.insert(task.get::<u32>(at!(task_tgid)), 0, 0).is_ok()
}

#[inline(always)]
pub fn forked(child: Task) -> Option<()> {
    let task = Task::current();
    if mount_namespace(child) != mount_namespace(task) {
        // The copied mounts may lie at the addresses of dead ones.
        names::forget_all();
    }
    if config!(descendants_only) != 0 {
        candidate(task)?;
        match thread_of(child, true) {
            Some(thread) => thread.followed = true,
            None => Lane::FORK.count_lost(),
        }
    }
    let process: u32 = task.get(at!(task_tgid));
    if child.get::<u32>(at!(task_tgid)) == process {
        return None;
    }
    let thread = watched(task)?;
    if config!(under) != 0 {
        KNOWN.get_ptr(process)?;
    }
    remember(child);
    let now = now();
    Report::begin(Lane::FORK, task, thread, kind::FORK, now, now)?.send_as(child);
    None
}

#[inline(always)]
pub fn exited() -> Option<()> {
    let task = Task::current();
    if read::<u32>(task.address(at!(task_signal)), at!(signal_live)) != 0 {
        return None;
    }
    // Of two last threads that end together, only one removes the entry.
    KNOWN.remove(task.get::<u32>(at!(task_tgid))).ok()?;
    let Some(thread) = thread_of(task, true) else {
        Lane::END.count_lost();
        return None;
    };
    let now = now();
    Report::begin(Lane::END, task, thread, kind::EXIT, now, now)?.send_as(task);
    None
}
