//! Which threads are watched, and what is kept about each from one tracepoint to the next.

use forefetch_probe::ABSENT;

use crate::calls::Call;
use crate::cgroup::Membership;
use crate::faults::Fault;
use crate::kernel::Task;
use crate::maps::{shared, thread_of};
use crate::objects::File;

#[repr(C)]
pub struct Thread {
    /// Whether it has asked to be followed. Until its exec it runs the collector's code.
    pub volunteered: bool,
    /// Whether it is, or descends from, a volunteer that has called exec.
    pub followed: bool,
    /// Whether its process is in the `KNOWN` map.
    pub known: bool,
    /// Whether it is in execve with a path that could not be read yet.
    pub launch_pending: bool,
    /// The system call that it is in.
    pub call: Call,
    pub began: Mark,
    /// The six arguments, and two constants for calls that lack one.
    pub arguments: [u64; 8],
    /// The part of the call's time that has been reported with faults.
    pub faulting_ns: u64,
    /// The reads, and the events of any kind, that it has put into rationed parts of the ring.
    pub rationed: [u32; 2],
    pub fault: Fault,
    pub membership: Membership,
    /// The program and the loader that an exec replaces.
    pub old_image: [File; 2],
}

impl Thread {
    #[inline(always)]
    pub fn argument(&self, index: u8) -> u64 {
        self.arguments[usize::from(index) % 8]
    }
}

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

/// A moment in a thread's life, from which to tell later whether it has waited.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Mark {
    pub time_ns: u64,
    sleeps: u64,
    read_bytes: u64,
}

impl Mark {
    #[inline(always)]
    pub fn new(task: Task, time_ns: u64) -> Self {
        Self {
            time_ns,
            sleeps: task.get(at!(task_sleeps)),
            read_bytes: read_bytes(task),
        }
    }

    /// Whether the thread has since asked a device for data.
    #[inline(always)]
    pub fn has_read(&self, task: Task) -> bool {
        read_bytes(task) != self.read_bytes
    }

    /// Sleeping counts too: for a page that another thread asked for, or for a file server.
    #[inline(always)]
    pub fn has_waited(&self, task: Task) -> bool {
        self.has_read(task) | (task.get::<u64>(at!(task_sleeps)) != self.sleeps)
    }
}

#[inline(always)]
fn read_bytes(task: Task) -> u64 {
    match at!(task_read_bytes) {
        ABSENT => 0,
        offset => task.get(offset),
    }
}
