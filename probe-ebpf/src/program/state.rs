//! What is kept in the maps: about each thread from one tracepoint to the next, and for loops.

use forefetch_probe::ABSENT;
use forefetch_probe::share::Account;

use crate::calls::Call;
use crate::kernel::{Task, Text};
use crate::objects::{File, Location, Mount};
use crate::vma::Vma;

#[repr(C)]
pub struct Thread {
    /// Whether it has asked to be followed. Until its exec it runs the collector's code.
    pub asked_to_be_followed: bool,
    /// Whether it is, or descends from, one that asked for that and has called exec.
    pub followed: bool,
    /// Whether its process is in the `KNOWN` map.
    pub known: bool,
    /// Whether it is in execve with a path that could not be read yet.
    pub launch_pending: bool,
    /// The system call that it is in.
    pub call: Call,
    pub began: Snapshot,
    /// The six arguments, and two constants for calls that lack one.
    pub arguments: [u64; 8],
    /// The part of the call's time that has been reported with faults.
    pub faulting_ns: u64,
    pub accounts: [Account; 2],
    pub fault: Fault,
    pub search: Search,
    pub membership: Membership,
    /// The file, by its mapping, that it last needed the device for, and when.
    pub missed: (u64, u64),
    /// How often in a row it has waited for that file.
    pub waits: u64,
    /// Until then its process is taken to be silenced still.
    pub silent_until_ns: u64,
    /// The program and the loader that an exec replaces.
    pub old_image: [File; 2],
}

impl Thread {
    #[inline(always)]
    pub fn argument(&self, index: u8) -> u64 {
        self.arguments[usize::from(index) % 8]
    }

    /// The descriptor and the path that the call was given.
    #[inline(always)]
    pub fn path_arguments(&self) -> (u32, Text) {
        let directory = self.argument(self.call.descriptor) as u32;
        (directory, Text::User(self.argument(self.call.path)))
    }
}

/// A moment in a thread's life, from which to tell later whether it has waited.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Snapshot {
    pub time_ns: u64,
    sleeps: u64,
    read_bytes: u64,
}

impl Snapshot {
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

/// A thread's latest fault.
#[repr(C)]
pub struct Fault {
    pub address: u64,
    pub writes: bool,
    /// The latest mapping without a file that it faulted in. It may have been freed since.
    pub heap: Vma,
    pub mapping: u64,
    pub page: u64,
    /// How many faults the thread had completed before this one.
    pub number: u64,
    pub began: Snapshot,
}

/// A search of a file's mappings for the one that `mm` has of `page`.
#[repr(C)]
pub struct Search {
    pub mm: u64,
    pub page: u64,
    pub node: u64,
    pub previous: u64,
    pub found: u64,
}

/// The last answer for one thread.
#[repr(C)]
pub struct Membership {
    /// The thread's `css_set`, which changes when it is moved, mixed with a coarse time in case
    /// it is moved twice and the address is used again.
    pub key: u64,
    pub cursor: u64,
    pub cgroup: u64,
    pub inside: bool,
}

/// The kernel follows no longer a chain of `#!` lines.
pub const MOST_SCRIPTS: usize = 5;

/// The scripts that an exec went through, in order; the rest are 0.
#[repr(C)]
pub struct Scripts {
    pub files: [File; MOST_SCRIPTS],
    pub cursor: u64,
}

#[repr(C)]
pub struct Walk {
    pub at: Location,
    /// Where the path starts in the scratch buffer.
    pub start: usize,
    pub outcome: u32,
    /// Whether to give up at a directory that is hidden by a mount.
    pub stops_if_hidden: bool,
    /// Whether `at` has been checked for that, or needs no check because the climb came through it.
    pub visible: bool,
    /// The last child mount that was checked, or 0.
    pub child: u64,
    /// The position in the list of a file system's mounts, and its end.
    pub cursor: u64,
    pub end: u64,
    pub candidate: Mount,
}
