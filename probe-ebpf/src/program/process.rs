//! Forks and exits, and the collector's requests.

use forefetch_probe::{kind, request};

use crate::identity::{remember, upid};
use crate::kernel::{Task, now, read};
use crate::maps::{Hook, KNOWN, shared, thread_of};
use crate::names;
use crate::objects::Location;
use crate::report::{Report, wake_collector};
use crate::thread::{candidate, watched};

/// Carries out a [`request`] of the collector, or of a child that it is starting.
#[inline(always)]
pub fn handle_request(task: Task, request: u64) {
    let shared = shared();
    if request == request::START && shared.collector == 0 {
        let pid = task.address(at!(task_thread_pid));
        shared.pid_level = read(pid, at!(pid_level));
        shared.pid_namespace = read(upid(pid), at!(upid_namespace));
        shared.mount_namespace = mount_namespace(task);
        shared.root = Location::root_of(task);
        shared.collector = task.get(at!(task_tgid));
        wake_collector();
    } else if request == request::FOLLOW {
        match thread_of(task, true) {
            Some(thread) => thread.asked_to_be_followed = true,
            None => Hook::ENTER.count_lost(),
        }
    }
}

#[inline(always)]
fn mount_namespace(task: Task) -> u64 {
    read(task.address(at!(task_nsproxy)), at!(nsproxy_mounts))
}

/// Follows a new thread if the current one is followed. Those of io_uring come without a fork.
#[inline(always)]
pub fn follow(hook: Hook, child: Task) -> Option<()> {
    candidate(Task::current())?;
    match thread_of(child, true) {
        Some(thread) => thread.followed = true,
        None => hook.count_lost(),
    }
    Some(())
}

#[inline(always)]
pub fn forked(child: Task) -> Option<()> {
    let task = Task::current();
    if mount_namespace(child) != mount_namespace(task) {
        // The copied mounts may lie at the addresses of dead ones.
        names::forget_all();
    }
    if config!(descendants_only) != 0 {
        // Again, since the kernel may have skipped the other program.
        follow(Hook::FORK, child)?;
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
    Report::begin(Hook::FORK, task, thread, kind::FORK, now, now)?.send_as(child);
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
        Hook::END.count_lost();
        return None;
    };
    let now = now();
    Report::begin(Hook::END, task, thread, kind::EXIT, now, now)?.send_as(task);
    None
}
