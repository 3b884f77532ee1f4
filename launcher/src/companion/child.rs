//! Starting and ending a copy of this process.

use std::io;

use rustix::process::Pid;

/// Gives the child's id, or in the child nothing. The process must have no other thread.
pub fn fork() -> io::Result<Option<Pid>> {
    // SAFETY: with no other thread the child may do anything.
    match unsafe { libc::fork() } {
        ..0 => Err(io::Error::last_os_error()),
        pid => Ok(Pid::from_raw(pid)),
    }
}

/// For a child, in which a panic must not unwind into the code that starts the command.
pub fn run_and_exit(work: impl FnOnce() -> u8) -> ! {
    exit(std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).unwrap_or(1))
}

pub fn reap(child: Pid) {
    // SAFETY: the status may be null.
    unsafe { libc::waitpid(child.as_raw_pid(), std::ptr::null_mut(), libc::__WALL) };
}

pub fn exit(status: u8) -> ! {
    // SAFETY: the call has no preconditions.
    unsafe { libc::_exit(status.into()) }
}
