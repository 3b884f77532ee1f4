//! Runs a thread's work in a process that shares its memory, so that it can be left behind.
//!
//! Once a FUSE server has taken a request, the caller waits for the answer whatever signal it is
//! sent. One such thread would keep the whole agent from ending, and its probe in the kernel.

use std::ffi::{c_int, c_void};
use std::time::Duration;

use rustix::process::{Pid, Signal};

const STACK_BYTES: usize = 256 << 10;

struct Task<'a> {
    work: &'a mut dyn FnMut(),
    parent: Pid,
}

/// Returns when `work` has; it is skipped if no process can be made.
///
/// `work` starts with no descriptors, must leave none open in memory that outlives it, and must
/// not start threads.
pub fn run(work: impl FnOnce()) {
    let mut work = Some(work);
    let mut once = || work.take().into_iter().for_each(|work| work());
    let mut task = Task {
        work: &mut once,
        parent: rustix::process::getpid(),
    };
    let mut stack: Vec<u128> = Vec::with_capacity(STACK_BYTES / size_of::<u128>());
    let top = stack.spare_capacity_mut().as_mut_ptr_range().end;
    // SAFETY: with CLONE_VFORK this thread sleeps until the child has ended, so the child has the
    // task, the new stack and this thread's local storage to itself. The signal set is plain data.
    unsafe {
        // The child would inherit handlers that write to descriptors which it no longer has.
        let mut all: libc::sigset_t = std::mem::zeroed();
        libc::sigfillset(&raw mut all);
        libc::pthread_sigmask(libc::SIG_SETMASK, &raw const all, std::ptr::null_mut());
        let child = libc::clone(
            enter,
            top.cast(),
            libc::CLONE_VM | libc::CLONE_VFORK,
            (&raw mut task).cast(),
        );
        if child > 0 {
            libc::waitpid(child, std::ptr::null_mut(), libc::__WCLONE);
        }
    }
}

/// Gives what `work` returns, or leaves it behind after `limit`. It is bound as for [`run`].
pub fn within<T: Send + 'static>(
    limit: Duration,
    work: impl FnOnce() -> T + Send + 'static,
) -> Option<T> {
    let (sender, outcome) = std::sync::mpsc::channel();
    let detached = move || run(move || drop(sender.send(work())));
    std::thread::Builder::new().spawn(detached).ok()?;
    outcome.recv_timeout(limit).ok()
}

extern "C" fn enter(task: *mut c_void) -> c_int {
    // SAFETY: `run` passes its task, and does not touch it until this process has ended.
    let task = unsafe { &mut *task.cast::<Task<'_>>() };
    let _ = rustix::process::set_parent_process_death_signal(Some(Signal::KILL));
    // SAFETY: this closes only the child's own copies of the descriptors, which `work` does not use.
    let closed = unsafe { libc::syscall(libc::SYS_close_range, 0, u32::MAX, 0) } == 0;
    if closed && rustix::process::getppid() == Some(task.parent) {
        (task.work)();
    }
    0
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_work_runs_in_another_process_on_our_memory_without_our_descriptors() {
        let mut seen = None;
        super::run(|| {
            seen = Some((
                rustix::process::getpid(),
                std::path::Path::new("/proc/self/fd/2").exists(),
            ))
        });
        let (pid, has_stderr) = seen.unwrap();
        assert_ne!(pid, rustix::process::getpid());
        assert!(!has_stderr);
    }
}
