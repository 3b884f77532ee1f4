//! The eBPF programs: one for each tracepoint, named after it.
//!
//! A handler asks [`thread`] whether the current thread is watched, fills in a [`report`], has
//! [`names`] turn files into ids, and sends it.
//!
//! Two rules keep the verifier's work small. Functions marked `no_mangle` are checked once, and
//! not once for each caller, so they take only numbers. And whatever a loop changes lives in a
//! map, where the verifier does not track it. The common paths are inlined all the same: with
//! the processor's mitigations on, a call costs more than dozens of loads.

#![no_std]
#![no_main]

#[macro_use]
mod kernel;

mod asked;
mod calls;
mod cgroup;
mod exec;
mod faults;
mod folios;
mod identity;
mod machine;
mod mappings;
mod maps;
mod misses;
mod names;
mod objects;
mod process;
mod report;
mod ring;
mod silence;
mod state;
mod syscalls;
mod thread;
mod uring;
mod vma;
mod walk;

use aya_ebpf::macros::btf_tracepoint;
use aya_ebpf::programs::BtfTracePointContext as Context;

use kernel::{Task, address_argument};
use machine::Registers;
use maps::Hook;

#[btf_tracepoint(function = "sys_enter")]
fn sys_enter(context: Context) {
    syscalls::enter(Registers::of_call(&context), context.arg(1));
}

#[btf_tracepoint(function = "sys_exit")]
fn sys_exit(context: Context) {
    syscalls::exit(Registers::of_call(&context), context.arg(1));
}

#[btf_tracepoint(function = "task_newtask")]
fn task_newtask(context: Context) {
    process::follow(Hook::NEW_TASK, Task::argument(&context, 0));
}

#[btf_tracepoint(function = "sched_process_fork")]
fn sched_process_fork(context: Context) {
    process::forked(Task::argument(&context, 1));
}

#[btf_tracepoint(function = "sched_process_exec")]
fn sched_process_exec(context: Context) {
    exec::succeeded(&context, address_argument(&context, 2));
}

#[btf_tracepoint(function = "sched_process_exit")]
fn sched_process_exit(_context: Context) {
    process::exited();
}

#[btf_tracepoint(function = "page_fault_user")]
fn page_fault_user(context: Context) {
    faults::trapped(Hook::USER_TRAP, context.arg(0), context.arg(2));
}

#[btf_tracepoint(function = "page_fault_kernel")]
fn page_fault_kernel(context: Context) {
    // Such a fault is not served. The programs' own reads of user memory are among them.
    if Task::current().get::<u32>(at!(task_faults_disabled)) == 0 {
        faults::trapped(Hook::KERNEL_TRAP, context.arg(0), context.arg(2));
    }
}

#[btf_tracepoint(function = "mm_filemap_map_pages")]
fn mm_filemap_map_pages(context: Context) {
    faults::served(Hook::FAULT_AROUND, &context, context.arg(2));
}

#[btf_tracepoint(function = "mm_filemap_fault")]
fn mm_filemap_fault(context: Context) {
    faults::served(Hook::FAULT, &context, context.arg(1));
}

#[btf_tracepoint(function = "mm_filemap_add_to_page_cache")]
fn mm_filemap_add_to_page_cache(context: Context) {
    if config!(may_rest) != 0 {
        misses::inserted(address_argument(&context, 0));
    }
    faults::inserted(&context);
}

#[btf_tracepoint(function = "mm_filemap_delete_from_page_cache")]
fn mm_filemap_delete_from_page_cache(context: Context) {
    silence::removed(address_argument(&context, 0));
}

#[btf_tracepoint(function = "block_bio_queue")]
fn block_bio_queue(context: Context) {
    misses::requested(address_argument(&context, 0));
}

#[btf_tracepoint(function = "generic_add_lease")]
fn generic_add_lease(context: Context) {
    maps::mark_lease(kernel::read(
        address_argument(&context, 0),
        at!(inode_number),
    ));
}

#[btf_tracepoint(function = "io_uring_complete")]
fn io_uring_complete(context: Context) {
    uring::completed(address_argument(&context, 1));
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// Never linked in: the verifier would refuse the loop.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    loop {}
}
