//! Everything that outlives one run of a program, or is too large for its stack.

use core::marker::PhantomPinned;

use aya_ebpf::bindings::bpf_map_type::BPF_MAP_TYPE_TASK_STORAGE;
use aya_ebpf::bindings::{BPF_F_MMAPABLE, BPF_F_NO_PREALLOC, BPF_LOCAL_STORAGE_GET_F_CREATE};
use aya_ebpf::helpers::generated::{bpf_ringbuf_output, bpf_task_storage_get};
use aya_ebpf::macros::{btf_map, map};
use aya_ebpf::maps::{Array, HashMap, LpmTrie, PerCpuArray, RingBuf};
use forefetch_probe::share::Account;
use forefetch_probe::{
    Control, EventRecord, HOOKS, LEASE_MARKS, NAME_SLOTS, PATH_MAX, place, silence, wake,
};

use crate::kernel::{Task, read_once};
use crate::objects::Location;
use crate::state::{Scripts, Thread, Walk};

/// Twice what is reported, so that a path that is too long can still be placed in or out of scope.
pub const PATH_END: usize = 2 * PATH_MAX;
pub const PROGRAMS: usize = 1024;

/// The records. The collector sets its size.
#[map]
pub static EVENTS: RingBuf = RingBuf::with_byte_size(4096, 0);

/// What the collector sleeps on. `EVENTS` would not do: it polls as readable with one record in it.
#[map]
pub static WAKER: RingBuf = RingBuf::with_byte_size(4096, 0);

#[map]
static CONTROL: Array<Control> = Array::with_max_entries(1, 0);

/// See [`forefetch_probe::silence`].
#[map]
pub static SILENT: HashMap<u64, u64> = HashMap::with_max_entries(1 << 14, BPF_F_NO_PREALLOC);

/// When a learned file last lost a page.
#[map]
pub static EVICTED_NS: Array<u64> = Array::with_max_entries(1, 0);

#[map]
pub static LEARNED: Array<silence::Inodes> = Array::with_max_entries(1, 0);

/// See [`LEASE_MARKS`].
#[map]
static LEASES: Array<[u8; LEASE_MARKS]> = Array::with_max_entries(1, BPF_F_MMAPABLE);

/// Whoever takes it, in scope or not.
#[inline(always)]
pub fn mark_lease(inode: u64) {
    if let Some(marks) = LEASES.get_ptr_mut(0) {
        // SAFETY: the value is plain bytes, and stays valid while the program runs.
        unsafe { (*marks)[inode as usize % LEASE_MARKS] = 1 };
    }
}

/// The id of the watched cgroup, which changes when that is made again.
#[map]
pub static CGROUP: Array<u64> = Array::with_max_entries(1, 0);

#[inline(always)]
pub fn control() -> Control {
    CONTROL.get(0).copied().unwrap_or_default()
}

#[inline(always)]
pub fn is_resting() -> bool {
    config!(may_rest) != 0 && control().wake == wake::RESTING
}

/// What a thread began before this moment, the tracepoints may not have seen to its end.
#[inline(always)]
pub fn attached_ns() -> u64 {
    match config!(may_rest) {
        0 => 0,
        _ => control().attached_ns,
    }
}

#[map]
static LOST: PerCpuArray<[u64; HOOKS]> = PerCpuArray::with_max_entries(1, 0);

/// The watched folders; see [`place`].
#[map]
pub static UNDER: LpmTrie<[u8; place::KEY_BYTES], u64> =
    LpmTrie::with_max_entries(1, BPF_F_NO_PREALLOC);

/// The processes that have appeared in an event, whose forks and exit are therefore of interest.
#[map]
pub static KNOWN: HashMap<u32, u8> = HashMap::with_max_entries(1 << 16, BPF_F_NO_PREALLOC);

#[map]
static SCRATCH: PerCpuArray<Scratch> = PerCpuArray::with_max_entries(Hook::NEW_TASK.0, 0);

#[btf_map]
static THREADS: TaskStorage = TaskStorage {
    r#type: core::ptr::null(),
    key: core::ptr::null(),
    value: core::ptr::null(),
    max_entries: core::ptr::null(),
    map_flags: core::ptr::null(),
};

/// A map definition as BTF spells it; aya has none for task storage.
#[repr(C)]
struct TaskStorage {
    r#type: *const [i32; BPF_MAP_TYPE_TASK_STORAGE as usize],
    key: *const i32,
    value: *const [u64; size_of::<Thread>() / 8],
    max_entries: *const [i32; 0],
    map_flags: *const [i32; BPF_F_NO_PREALLOC as usize],
}

// SAFETY: the pointers only carry types, and are never followed.
unsafe impl Sync for TaskStorage {}

/// What is kept about `task`. The kernel frees it with the task.
#[inline(always)]
pub fn thread_of(task: Task, create: bool) -> Option<&'static mut Thread> {
    let map = (&raw const THREADS).cast_mut().cast();
    let flags = u64::from(create) * u64::from(BPF_LOCAL_STORAGE_GET_F_CREATE);
    // SAFETY: the value has the size of a `Thread`, zeros are valid, and only the task itself, or
    // its parent before it first runs, touches it.
    unsafe {
        let value = bpf_task_storage_get(map, task.as_ptr(), core::ptr::null_mut(), flags);
        value.cast::<Thread>().as_mut()
    }
}

/// State that all processors share.
#[repr(C)]
pub struct Shared {
    /// The collector's process id; 0 until it has started the probe.
    pub collector: u32,
    pub pid_level: u32,
    pub pid_namespace: u64,
    pub mount_namespace: u64,
    pub root: Location,
    /// Changes whenever a path may have come to mean something else.
    pub generation: u64,
    /// The ids that were last given out, each with its [`place`].
    pub names: [u64; NAME_SLOTS],
    /// By a hash of the user and the short name.
    pub programs: [Account; PROGRAMS],
}

#[inline(always)]
pub fn shared() -> &'static mut Shared {
    // SAFETY: all members are integers.
    static mut SHARED: Shared = unsafe { core::mem::zeroed() };
    let shared = &raw mut SHARED;
    // SAFETY: members are aligned words, and no reader minds whether it sees the old or the new.
    unsafe { &mut *shared }
}

/// The working memory of one program on one processor.
#[repr(C)]
pub struct Scratch {
    /// A path is built backwards from the end of this.
    pub path: [u8; PATH_END],
    pub walk: Walk,
    /// Goes into every name id.
    pub salt: u64,
    /// How many bytes were in the ring when this event began.
    pub backlog: u64,
    /// Whether all that this event has sent so far found room.
    pub admitted: bool,
    pub text_length: u64,
    pub event: EventRecord,
    /// Follows `event`, since they are sent as one.
    pub text: [u8; PATH_MAX + 8],
    pub key: Key,
    pub scripts: Scripts,
    /// The verifier adds the largest start in `path` to the largest length.
    slack: [u8; PATH_END - PATH_MAX],
    /// A function that takes only numbers looks this memory up again, and changes it while its
    /// caller holds a `&mut`. The marker keeps the compiler from assuming that nothing else can.
    aliased: PhantomPinned,
}

/// A key of [`UNDER`], with room to write past its end.
#[repr(C)]
pub struct Key {
    pub bits: u32,
    pub bytes: [u8; 2 * place::KEY_BYTES + 4],
}

/// One program. No two may share a hook, and so their scratch memory: one can interrupt another,
/// and since Linux 7.0 preempt it.
#[derive(Clone, Copy, PartialEq)]
#[repr(transparent)]
pub struct Hook(pub u32);

impl Hook {
    pub const ENTER: Self = Self(0);
    pub const EXIT: Self = Self(1);
    pub const FORK: Self = Self(2);
    pub const EXEC: Self = Self(3);
    pub const END: Self = Self(4);
    pub const FAULT: Self = Self(5);
    pub const FAULT_AROUND: Self = Self(6);
    pub const INSERT: Self = Self(7);
    pub const URING: Self = Self(8);
    pub const BLOCK: Self = Self(9);
    pub const USER_TRAP: Self = Self(10);
    pub const KERNEL_TRAP: Self = Self(11);
    /// It only counts what is lost.
    pub const NEW_TASK: Self = Self(12);

    #[inline(always)]
    pub fn scratch(self) -> Option<&'static mut Scratch> {
        // SAFETY: the kernel never runs a program twice at once on one processor.
        SCRATCH.get_ptr_mut(self.0).map(|it| unsafe { &mut *it })
    }

    #[inline(always)]
    pub fn count_lost(self) {
        // SAFETY: as for `scratch`.
        let counts = LOST.get_ptr_mut(0).map(|it| unsafe { &mut *it });
        let hook = read_once(&(self.0 as usize));
        if let Some(count) = counts.and_then(|counts| counts.get_mut(hook)) {
            *count += 1;
        }
    }
}

/// Appends `bytes` at `start` to `ring`, and says whether there was room.
#[inline(always)]
pub fn output(ring: &RingBuf, start: *const u8, bytes: usize, flags: u32) -> bool {
    let ring = core::ptr::from_ref(ring).cast_mut().cast();
    // SAFETY: a `RingBuf` is its map definition, and the verifier checks the range.
    unsafe { bpf_ringbuf_output(ring, start.cast_mut().cast(), bytes as u64, flags.into()) == 0 }
}
