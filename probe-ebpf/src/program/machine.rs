//! What differs between x86-64 and arm64: registers, pages and one open flag. The numbers of the
//! system calls are in [`calls`](crate::calls).

use aya_ebpf::helpers::generated::bpf_task_pt_regs;
use aya_ebpf::programs::BtfTracePointContext as Context;

use crate::kernel::Task;

/// Set in an x86 thread's status during a 32-bit call, which a 64-bit program can make too.
const TS_COMPAT: u32 = 2;
/// Set in the processor state of a 32-bit thread on arm64.
const PSR_MODE32: u64 = 0x10;

#[inline(always)]
pub fn is_arm64() -> bool {
    config!(arm64) != 0
}

#[inline(always)]
pub fn bytes_of(pages: u64) -> u64 {
    pages << config!(page_shift)
}

#[inline(always)]
pub fn page_of(offset: u64) -> u64 {
    offset >> config!(page_shift)
}

/// The pages that one page table covers.
#[inline(always)]
pub fn huge_pages() -> u64 {
    bytes_of(1) / 8
}

#[inline(always)]
pub fn o_direct() -> u32 {
    if is_arm64() { 0o200_000 } else { 0o40_000 }
}

/// A thread's `pt_regs`, whose order is part of the ptrace interface.
#[derive(Clone, Copy)]
pub struct Registers(*const u64);

/// The words of `pt_regs` that hold a call's arguments. On arm64 the result replaces the first, of
/// which the kernel keeps a copy.
const X86_64: [usize; 6] = [14, 13, 12, 7, 9, 8];
const I386: [usize; 6] = [5, 11, 12, 13, 14, 4];
const ARM: [usize; 6] = [34, 1, 2, 3, 4, 5];

impl Registers {
    #[inline(always)]
    pub fn of_call(context: &Context) -> Self {
        Self(context.arg(0))
    }

    /// Those with which `task` will return to user space.
    #[inline(always)]
    pub fn of(task: Task) -> Self {
        // SAFETY: `task` is a task.
        Self(unsafe { bpf_task_pt_regs(task.as_ptr()) } as *const u64)
    }

    #[inline(always)]
    fn word<T: Copy>(self, on_x86: usize, on_arm: usize) -> T {
        let index = if is_arm64() { on_arm } else { on_x86 };
        // SAFETY: the verifier checks the offset against the kernel's own `pt_regs`.
        unsafe { self.0.add(index).cast::<T>().read_volatile() }
    }

    /// Of a 64-bit call. The third is in the same place for a 32-bit call.
    #[inline(always)]
    pub fn argument(self, index: usize) -> u64 {
        self.word(X86_64[index], ARM[index])
    }

    #[inline(always)]
    pub fn argument_32(self, index: usize) -> u32 {
        self.word(I386[index], ARM[index])
    }

    /// All ones while the thread is in the kernel for a fault.
    #[inline(always)]
    pub fn call_number(self) -> u32 {
        self.word(15, 35)
    }

    #[inline(always)]
    pub fn instruction(self) -> u64 {
        self.word(16, 32)
    }

    /// Tells a 64-bit call without a helper. x86's `syscall` leaves its return address in CX.
    #[inline(always)]
    pub fn is_surely_64_bit(self) -> bool {
        let word: u64 = self.word(11, 33);
        match is_arm64() {
            true => word & PSR_MODE32 == 0,
            false => word == self.instruction(),
        }
    }

    #[inline(always)]
    pub fn is_32_bit(self, task: Task) -> bool {
        match is_arm64() {
            true => !self.is_surely_64_bit(),
            false => task.get::<u32>(at!(task_status)) & TS_COMPAT != 0,
        }
    }
}
