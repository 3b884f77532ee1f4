//! The boundary with the kernel: constants, memory and helpers.
//!
//! The verifier proves every access before a program runs, and a read of a bad address gives
//! zeros. That is why these functions are safe to call with any address.

use core::ffi::c_void;
use core::mem::{MaybeUninit, transmute};

use aya_ebpf::EbpfContext;
use aya_ebpf::helpers::generated as helper;
use aya_ebpf::programs::BtfTracePointContext as Context;
use forefetch_probe::{CAST_PLACEHOLDER, Config};

/// Filled in by the collector.
#[unsafe(no_mangle)]
pub static CONFIG: MaybeUninit<Config> = MaybeUninit::zeroed();

/// A member of [`Config`].
macro_rules! config {
    ($($member:ident).+) => {
        $crate::kernel::constant(|config| &config.$($member).+)
    };
}

/// A member of [`forefetch_probe::Offsets`].
macro_rules! at {
    ($member:ident) => {
        config!(offsets.$member)
    };
}

#[inline(always)]
pub fn constant<T: Copy>(member: impl FnOnce(&Config) -> &T) -> T {
    // SAFETY: zeros are a valid `Config`.
    read_once(member(unsafe { CONFIG.assume_init_ref() }))
}

/// Loads `value` anew, so that the compiler assumes nothing about it and keeps the bounds checks
/// that the verifier wants to see.
#[inline(always)]
pub fn read_once<T: Copy>(value: &T) -> T {
    // SAFETY: a reference is valid for reads.
    unsafe { core::ptr::read_volatile(value) }
}

/// Reads an integer of the kernel's.
#[inline(always)]
pub fn read<T: Copy>(base: u64, offset: u32) -> T {
    if config!(direct_loads) == 0 {
        return read_by_helper(base + u64::from(offset));
    }
    // SAFETY: the collector has made this a call of `bpf_rdonly_cast`. Loads through its result
    // are guarded by the kernel's exception table.
    unsafe {
        let cast: extern "C" fn(u64, u32) -> *const u8 = transmute(CAST_PLACEHOLDER as usize);
        let member = cast(base, 0).add(offset as usize);
        member.cast::<T>().read_volatile()
    }
}

#[inline(always)]
fn read_by_helper<T: Copy>(address: u64) -> T {
    let mut value = MaybeUninit::<T>::uninit();
    copy(value.as_mut_ptr().cast(), size_of::<T>(), address);
    // SAFETY: the helper fills its buffer even when it fails, and `T` is an integer.
    unsafe { value.assume_init() }
}

/// Copies kernel memory into a buffer of ours.
#[inline(always)]
pub fn copy(to: *mut u8, bytes: usize, from: u64) {
    // SAFETY: the verifier checks that `to` has room.
    unsafe { helper::bpf_probe_read_kernel(to.cast(), bytes as u32, from as *const c_void) };
}

/// Reads an integer of the current process's, if its page is mapped.
#[inline(always)]
pub fn read_user<T: Copy>(address: u64) -> Option<T> {
    let mut value = MaybeUninit::<T>::uninit();
    let (to, bytes) = (value.as_mut_ptr().cast(), size_of::<T>() as u32);
    // SAFETY: `value` has room, and is filled on success.
    unsafe {
        let failed = helper::bpf_probe_read_user(to, bytes, address as *const c_void);
        (failed == 0).then(|| value.assume_init())
    }
}

/// Where a NUL-terminated string is.
#[derive(Clone, Copy)]
pub enum Text {
    User(u64),
    Kernel(u64),
}

impl Text {
    /// Copies as much as fits, and gives its length without the NUL.
    #[inline(always)]
    pub fn copy_to(self, buffer: &mut [u8]) -> Option<u64> {
        let (to, room) = (buffer.as_mut_ptr().cast(), buffer.len() as u32);
        // SAFETY: `buffer` has that much room.
        let copied = unsafe {
            match self {
                Self::User(from) => helper::bpf_probe_read_user_str(to, room, from as _),
                Self::Kernel(from) => helper::bpf_probe_read_kernel_str(to, room, from as _),
            }
        };
        // The NUL is counted, but by older kernels not that of an empty string.
        (copied >= 0).then(|| (copied as u64).saturating_sub(1))
    }
}

/// A tracepoint's pointer argument as a plain number, which may be compared and passed on.
#[inline(always)]
pub fn address_argument(context: &Context, index: u64) -> u64 {
    read_by_helper(context.as_ptr() as u64 + 8 * index)
}

/// Nanoseconds since boot. This clock counts through a suspend and is never stepped.
#[inline(always)]
pub fn now() -> u64 {
    // SAFETY: the helper has no preconditions.
    unsafe { helper::bpf_ktime_get_boot_ns() }
}

/// Adds a word to a hash.
#[inline(always)]
pub fn mix(hash: u64, word: u64) -> u64 {
    let product = (hash ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    product ^ (product >> 32)
}

/// Calls `step` until it returns false, `limit` times at most.
#[inline(always)]
pub fn repeat<F: FnMut() -> bool>(limit: u32, mut step: F) {
    extern "C" fn call<F: FnMut() -> bool>(_index: u64, step: &mut F) -> u64 {
        // The verifier wants proof of 0 or 1.
        read_once(&u64::from(!step())) & 1
    }
    // SAFETY: `call` has the signature of a callback, and `step` outlives the loop.
    unsafe { helper::bpf_loop(limit, call::<F> as *mut c_void, (&raw mut step).cast(), 0) };
}

/// A `task_struct` whose type the verifier knows, so that its members are plain loads.
#[derive(Clone, Copy)]
pub struct Task(*mut u8);

impl Task {
    #[inline(always)]
    pub fn current() -> Self {
        // SAFETY: the helper has no preconditions.
        Self(unsafe { helper::bpf_get_current_task_btf() }.cast())
    }

    #[inline(always)]
    pub fn argument(context: &Context, index: usize) -> Self {
        Self(context.arg::<*const u8>(index).cast_mut())
    }

    #[inline(always)]
    pub fn as_ptr<T>(self) -> *mut T {
        self.0.cast()
    }

    /// A member that is an integer.
    #[inline(always)]
    pub fn get<T: Copy>(self, offset: u32) -> T {
        // SAFETY: the verifier checks the offset against the kernel's own types.
        unsafe { self.0.add(offset as usize).cast::<T>().read_volatile() }
    }

    /// A member that is a pointer, as a plain number.
    #[inline(always)]
    pub fn address(self, offset: u32) -> u64 {
        read(self.0 as u64, offset)
    }
}
