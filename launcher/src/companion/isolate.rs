//! Gives up what a fork has copied and only the command should have.

use std::ffi::c_char;
use std::os::fd::{AsRawFd, BorrowedFd};

use fetch::privileges;
use rustix::process::{self, Pid, Resource, Rlimit};

use crate::process::Fields;

/// Descriptors are closed one by one up to here, where the kernel cannot close a range.
const MAX_DESCRIPTORS: u64 = 1 << 16;
const NOBODY: u32 = 65534;

unsafe extern "C" {
    /// The C library's pointer to the first argument. The others follow it in memory.
    static program_invocation_name: *mut c_char;
}

/// Leaves the process with no descriptor but `kept`, no signals and no arguments.
pub fn leave_command(kept: BorrowedFd<'_>) {
    block_signals();
    close_all_but(kept);
    wipe_arguments();
    let _ = rustix::thread::set_name(c"forefetch-exec");
}

/// A signal to the whole process group is meant for the command. Returns the mask that was in force.
pub fn block_signals() -> libc::sigset_t {
    // SAFETY: signal sets are plain data.
    unsafe {
        let [mut all, mut before]: [libc::sigset_t; 2] = std::mem::zeroed();
        libc::sigfillset(&raw mut all);
        libc::sigprocmask(libc::SIG_SETMASK, &raw const all, &raw mut before);
        before
    }
}

/// Or a pipe would stay open, and a lock held, after the command has closed it.
fn close_all_but(kept: BorrowedFd<'_>) {
    // The standard descriptors are always open, so this one comes after them.
    let kept = kept.as_raw_fd() as u32;
    for (first, last) in [(0, kept - 1), (kept + 1, u32::MAX)] {
        // SAFETY: this process never returns to the owners of these descriptors.
        unsafe {
            if libc::syscall(libc::SYS_close_range, first, last, 0) != 0 {
                let limit = process::getrlimit(Resource::Nofile).current;
                let end = limit.unwrap_or(u64::MAX).min(MAX_DESCRIPTORS) as u32;
                (first..=last.min(end)).for_each(|fd| _ = libc::close(fd as i32));
            }
        }
    }
}

/// Anyone can read them in `ps`, and the command may be about to wipe a secret from its own.
fn wipe_arguments() {
    let lengths: Vec<usize> = std::env::args_os().map(|it| it.len() + 1).collect();
    if let Some((first, rest)) = lengths.split_first() {
        // SAFETY: the kernel has put the arguments one after the other, in memory that can be
        // written, and all who need them have copies.
        unsafe {
            program_invocation_name
                .add(*first)
                .write_bytes(0, rest.iter().sum())
        };
    }
}

/// The workers keep some hundred files open. A seccomp filter that kills is no reason to dump core,
/// and when memory runs out this process should go before the command.
pub fn make_room(any: BorrowedFd<'_>) {
    let most = process::getrlimit(Resource::Nofile).maximum;
    for (resource, limit) in [(Resource::Nofile, most), (Resource::Core, Some(0))] {
        let (current, maximum) = (limit, limit);
        let _ = process::setrlimit(resource, Rlimit { current, maximum });
    }
    let _ = std::fs::write("/proc/self/oom_score_adj", "1000");
    // Once there are threads, each doubling of the descriptor table waits for an RCU grace period.
    let _ = rustix::io::fcntl_dupfd_cloexec(any, 1023);
}

/// For a process that only sleeps from now on.
pub fn become_nobody() {
    become_user(NOBODY, NOBODY, &[]);
    privileges::keep(privileges::NONE);
}

/// Gives up root if `command` has.
pub fn follow_user(command: Pid) {
    if process::getuid().is_root()
        && let Some(status) = Fields::read(command, "status")
        && let (Some(user @ 1..), Some(group)) = (status.first("Uid"), status.first("Gid"))
    {
        let groups: Vec<u32> = status.words("Groups").flat_map(str::parse).collect();
        become_user(user, group, &groups);
    }
}

/// Does what is allowed, for all threads.
fn become_user(user: u32, group: u32, groups: &[u32]) {
    // SAFETY: the list outlives the call.
    unsafe {
        libc::setgroups(groups.len(), groups.as_ptr());
        libc::setresgid(group, group, group);
        libc::setresuid(user, user, user);
    }
}
