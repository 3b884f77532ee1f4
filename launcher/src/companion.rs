//! A process that works beside this one, unnoticed by the program that this one becomes.
//!
//! It is a grandchild. The child between them has no exit signal, so `wait` does not see it. That
//! child usually ends at once. But the first process of a container, or a subreaper, would then
//! adopt the grandchild. So there it stays, asleep, as long as its parent does.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::{Errno, retry_on_intr};
use rustix::process::{self, Pid, PidfdFlags, Resource, Rlimit};

/// How often a process is looked for, where the kernel cannot tell of its end.
const POLL: Duration = Duration::from_millis(20);
/// Descriptors are closed one by one up to here, where the kernel cannot close a range.
const MAX_DESCRIPTORS: u64 = 1 << 16;

/// Runs `work` until it returns or this process ends. It has no descriptor but `kept`.
///
/// The process must have no other thread.
pub fn start(kept: BorrowedFd<'_>, work: impl FnOnce()) -> io::Result<()> {
    let owner = process::getpid();
    let adopts = owner.is_init() || process::child_subreaper().is_ok_and(|it| it.is_some());
    // SAFETY: with no flags this is a fork, and with no other thread the child may do anything.
    let child =
        unsafe { libc::syscall(libc::SYS_clone, 0_usize, 0_usize, 0_usize, 0_usize, 0_usize) };
    match child {
        ..0 => return Err(io::Error::last_os_error()),
        0 => intermediate(owner, adopts, kept, work),
        _ if adopts => {}
        // SAFETY: the status may be null.
        _ => drop(unsafe { libc::waitpid(child as i32, std::ptr::null_mut(), libc::__WCLONE) }),
    }
    Ok(())
}

fn intermediate(owner: Pid, stays: bool, kept: BorrowedFd<'_>, work: impl FnOnce()) -> ! {
    block_signals();
    close_all_but(kept);
    let _ = process::chdir("/");
    let _ = rustix::thread::set_name(c"forefetch-exec");
    // SAFETY: there is no other thread.
    let grandchild = unsafe { libc::fork() };
    if grandchild == 0 {
        make_room(kept);
        let watcher = std::thread::Builder::new().spawn(move || {
            wait_for_end(owner);
            exit()
        });
        if watcher.is_ok() {
            // A panic must not unwind into the code that starts the command.
            let _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
        }
    } else if stays {
        // SAFETY: this process never returns to the descriptor's owner, and the status may be null.
        unsafe {
            libc::close(kept.as_raw_fd());
            libc::waitpid(grandchild, std::ptr::null_mut(), 0);
        }
        wait_for_end(owner);
    }
    exit()
}

/// A signal to the whole process group is meant for the command.
fn block_signals() {
    // SAFETY: the signal set is plain data.
    unsafe {
        let mut all: libc::sigset_t = std::mem::zeroed();
        libc::sigfillset(&raw mut all);
        libc::sigprocmask(libc::SIG_SETMASK, &raw const all, std::ptr::null_mut());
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

/// The workers keep some hundred files open. A seccomp filter that kills is no reason to dump core.
fn make_room(any: BorrowedFd<'_>) {
    let most = process::getrlimit(Resource::Nofile).maximum;
    for (resource, limit) in [(Resource::Nofile, most), (Resource::Core, Some(0))] {
        let (current, maximum) = (limit, limit);
        let _ = process::setrlimit(resource, Rlimit { current, maximum });
    }
    // Once there are threads, each doubling of the descriptor table waits for an RCU grace period.
    let _ = rustix::io::fcntl_dupfd_cloexec(any, 1023);
}

fn wait_for_end(pid: Pid) {
    if let Ok(fd) = process::pidfd_open(pid, PidfdFlags::empty())
        && retry_on_intr(|| poll(&mut [PollFd::new(&fd, PollFlags::IN)], None)).is_ok()
    {
        return;
    }
    // The end of the first process is that of its whole namespace.
    let pause = if pid.is_init() { Duration::MAX } else { POLL };
    while process::test_kill_process(pid) != Err(Errno::SRCH) {
        std::thread::sleep(pause);
    }
}

fn exit() -> ! {
    // SAFETY: the call has no preconditions.
    unsafe { libc::_exit(0) }
}
