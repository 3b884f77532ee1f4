//! One event on its way into the ring.

use aya_ebpf::bindings::{BPF_RB_AVAIL_DATA, BPF_RB_FORCE_WAKEUP};
use forefetch_probe::{EventRecord, PATH_MAX, flag, kind, wake};

use crate::asked::anchor;
use crate::kernel::{Task, Text, read_once};
use crate::maps::{EVENTS, Hook, Scratch, WAKER, control, output, shared};
use crate::objects::{File, Location};
use crate::state::Thread;
use crate::{identity, names};

/// A namespace's root is mounted on top of the initial root, and since Linux 7.0 that on nullfs.
/// A root that was moved into place, and not pivoted, lies on the old one as well.
const MOST_STACKED_ROOTS: u32 = 6;

pub struct Report<'a> {
    hook: Hook,
    scratch: &'static mut Scratch,
    task: Task,
    thread: &'a mut Thread,
}

impl<'a> Report<'a> {
    /// Starts an event of the current thread that began at `start_ns` and is over at `now_ns`.
    #[inline(always)]
    pub fn begin(
        hook: Hook,
        task: Task,
        thread: &'a mut Thread,
        kind: u8,
        start_ns: u64,
        now_ns: u64,
    ) -> Option<Self> {
        let scratch = hook.scratch()?;
        let event = &mut scratch.event;
        (event.kind, event.flags, event.mode) = (kind, 0, 0);
        (event.errno, event.text_start) = (0, 0);
        (event.file, event.base, event.root) = (0, 0, 0);
        (event.time_ns, event.latency_ns) = (start_ns, now_ns - start_ns);
        (event.offset, event.length) = (0, 0);
        scratch.text_length = 0;
        scratch.salt = names::salt(now_ns);
        scratch.backlog = EVENTS.query(BPF_RB_AVAIL_DATA.into());
        scratch.admitted = true;
        Some(Self {
            hook,
            scratch,
            task,
            thread,
        })
    }

    #[inline(always)]
    pub fn event(&mut self) -> &mut EventRecord {
        &mut self.scratch.event
    }

    #[inline(always)]
    pub fn flag_if(&mut self, condition: bool, flag: u8) {
        self.scratch.event.flags |= u8::from(condition) * flag;
    }

    #[inline(always)]
    pub fn range(&mut self, offset: u64, length: u64) {
        (self.scratch.event.offset, self.scratch.event.length) = (offset, length);
    }

    /// Makes `file` the file of the event, and says whether it is in scope.
    #[inline(always)]
    pub fn file(&mut self, file: File) -> bool {
        self.file_at(file, file.location())
    }

    #[inline(always)]
    pub fn file_at(&mut self, file: File, location: Location) -> bool {
        if self.scratch.event.kind == kind::OPEN {
            self.flag_if(
                location.mount == Location::root_of(self.task).mount,
                flag::ON_ROOT,
            );
        }
        let is_mapped = matches!(self.scratch.event.kind, kind::FAULT | kind::MAP);
        self.flag_if(file.is_uncached(is_mapped), flag::UNCACHED);
        names::describe(self.hook, self.scratch, location, file.inode())
    }

    /// Adds the path that was asked for, and says whether it is in scope, if it can be read.
    #[inline(always)]
    pub fn asked(&mut self, directory: u32, path: Text) -> Option<bool> {
        let length = path.copy_to(&mut self.scratch.text[..=PATH_MAX])?;
        self.scratch.text_length = length;
        let inside = anchor(self.hook, self.scratch, self.task, directory);
        if !inside {
            self.scratch.text_length = 0;
        }
        Some(inside)
    }

    #[inline(always)]
    pub fn asked_for_nothing(&self) -> bool {
        self.scratch.text[0] == 0
    }

    /// Sends an open. If only the name that led to the file is in scope, that is a lookup.
    #[inline(always)]
    pub fn send_open(mut self, file: File, directory: u32, path: Text) {
        let found = self.file(file);
        let asked = self.asked(directory, path) == Some(true);
        if !found {
            self.scratch.event.kind = kind::LOOKUP;
            self.scratch.event.flags &= flag::WAITED;
        }
        if found || asked {
            self.send();
        }
    }

    #[inline(always)]
    pub fn send(self) {
        if !self.thread.known {
            self.thread.known = identity::remember(self.task);
        }
        let task = self.task;
        let root = Location::root_of(task);
        if root.dentry != shared().root.dentry {
            // Named from here, since one more frame would exceed the stack that Linux 6.1 allows.
            self.scratch.event.root = names::name_of(self.hook, self.scratch.salt, root);
            self.scratch.event.flags |= root_flags() as u8;
        }
        self.send_as(task);
    }

    #[inline(always)]
    pub fn send_as(self, task: Task) {
        identity::identify(task, &mut self.scratch.event);
        submit(self.hook, self.scratch);
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn root_flags() -> u32 {
    let Location {
        mut mount,
        mut dentry,
    } = Location::root_of(Task::current());
    for _ in 0..MOST_STACKED_ROOTS {
        if dentry != mount.root() {
            break;
        }
        let parent = mount.parent();
        if parent == mount {
            return flag::PIVOTED.into();
        }
        (mount, dentry) = (parent, mount.point());
    }
    0
}

/// Puts the event into the ring, or counts it as lost.
#[inline(always)]
fn submit(hook: Hook, scratch: &mut Scratch) {
    let bytes = size_of::<EventRecord>() + (read_once(&scratch.text_length) as usize).min(PATH_MAX);
    let record = (&raw const scratch.event).cast();
    if !scratch.send(record, bytes) {
        hook.count_lost();
    }
    let urgent = match control().wake {
        wake::ANY => true,
        wake::LAUNCHES => matches!(scratch.event.kind, kind::LAUNCH | kind::EXEC | kind::EXIT),
        // A launch is reported only for an exec that has missed, or that is not silenced.
        wake::RESTING => matches!(scratch.event.kind, kind::LAUNCH | kind::MISS),
        _ => false,
    };
    if urgent || scratch.backlog >= config!(ring_bytes) / 8 {
        wake_collector();
    }
}

/// Wakes the collector, unless the last wake-up is still pending.
#[inline(always)]
pub fn wake_collector() {
    if WAKER.query(BPF_RB_AVAIL_DATA.into()) == 0 {
        output(&WAKER, &0, 1, BPF_RB_FORCE_WAKEUP);
    }
}
