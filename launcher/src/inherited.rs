//! Undoes what Rust's runtime does before `main`: it ignores SIGPIPE, and opens `/dev/null` in
//! place of a closed standard descriptor.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

static SIGPIPE_ACTION: AtomicUsize = AtomicUsize::new(libc::SIG_DFL);
static WAS_CLOSED: [AtomicBool; 3] = [const { AtomicBool::new(false) }; 3];

/// The C library calls this before the runtime starts.
#[used]
#[unsafe(link_section = ".init_array")]
static RECORD: extern "C" fn() = record;

extern "C" fn record() {
    // SAFETY: all zeros is a valid `sigaction`, and both calls only ask.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(libc::SIGPIPE, std::ptr::null(), &raw mut action);
        SIGPIPE_ACTION.store(action.sa_sigaction, Relaxed);
        for (was_closed, fd) in WAS_CLOSED.iter().zip(0..) {
            was_closed.store(libc::fcntl(fd, libc::F_GETFD) < 0, Relaxed);
        }
    }
}

/// To be called just before an exec.
pub fn restore() {
    // SAFETY: a new program finds a signal ignored or at its default, so the action is no function.
    // The descriptors stay open until the exec.
    unsafe {
        libc::signal(libc::SIGPIPE, SIGPIPE_ACTION.load(Relaxed));
        for (_, fd) in WAS_CLOSED.iter().zip(0..).filter(|it| it.0.load(Relaxed)) {
            libc::fcntl(fd, libc::F_SETFD, libc::FD_CLOEXEC);
        }
    }
}
