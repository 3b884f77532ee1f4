//! Which threads are watched.

use crate::kernel::Task;
use crate::maps::{shared, thread_of};
use crate::state::Thread;

/// The current thread, unless it is the collector's or has not been asked for.
#[inline(always)]
pub fn candidate(task: Task) -> Option<&'static mut Thread> {
    let collector = shared().collector;
    if collector == 0 || collector == task.get(at!(task_tgid)) {
        return None;
    }
    if config!(descendants_only) == 0 {
        return thread_of(task, true);
    }
    thread_of(task, false).filter(|thread| thread.followed)
}

/// The current thread, if it is in scope.
#[inline(always)]
pub fn watched(task: Task) -> Option<&'static mut Thread> {
    let thread = candidate(task)?;
    (config!(cgroup_id) == 0 || thread.membership.holds(task)).then_some(thread)
}
