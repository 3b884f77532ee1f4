//! Actions that run on drop, and also when a signal ends the task.

use std::collections::BTreeMap;
use std::io;
use std::io::Read;
use std::os::fd::IntoRawFd;
use std::sync::atomic::{AtomicI32, AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::Result;
use rustix::process::{
    Pid, Signal, WaitId, WaitIdOptions, kill_process, kill_process_group, waitid,
};

use crate::poll::wait_until;

type Action = Box<dyn FnOnce() + Send>;

static PENDING: Mutex<BTreeMap<u64, Action>> = Mutex::new(BTreeMap::new());
pub static NEXT_ID: AtomicU64 = AtomicU64::new(0);
static SIGNAL_PIPE: AtomicI32 = AtomicI32::new(-1);

/// How long a process gets to end, or a mount to fall idle, before force is used.
pub const GRACE: Duration = Duration::from_secs(5);

fn pending() -> MutexGuard<'static, BTreeMap<u64, Action>> {
    PENDING.lock().unwrap_or_else(PoisonError::into_inner)
}

/// On SIGINT, SIGTERM or SIGHUP, runs every pending [`Undo`], newest first, and exits.
pub fn undo_on_signals() -> Result<()> {
    extern "C" fn forward(signal: libc::c_int) {
        let byte = signal as u8;
        let pipe = SIGNAL_PIPE.load(Ordering::Relaxed);
        // SAFETY: `write` is async-signal-safe, and the pipe is never closed.
        unsafe { libc::write(pipe, (&raw const byte).cast(), 1) };
    }

    let (mut reader, writer) = io::pipe()?;
    SIGNAL_PIPE.store(writer.into_raw_fd(), Ordering::Relaxed);
    for signal in [libc::SIGINT, libc::SIGTERM, libc::SIGHUP] {
        // SAFETY: the handler does nothing but `write`.
        unsafe { libc::signal(signal, forward as *const () as libc::sighandler_t) };
    }
    std::thread::spawn(move || {
        let mut signal = [0];
        if reader.read_exact(&mut signal).is_ok() {
            // Held to the end, which halts the task at its next guard or command.
            let mut pending = pending();
            while let Some((_, action)) = pending.pop_last() {
                action();
            }
            std::process::exit(128 + i32::from(signal[0]));
        }
    });
    Ok(())
}

/// An action that runs once: on drop, or on a signal. It must not use guards or `shell::Run` itself.
#[must_use]
pub struct Undo(u64);

impl Undo {
    pub fn new(action: impl FnOnce() + Send + 'static) -> Self {
        let id = NEXT_ID.fetch_add(1, Ordering::Relaxed);
        pending().insert(id, Box::new(action));
        Self(id)
    }

    /// Ends `child`. Cancel it once the child has been waited for.
    pub fn ending(child: &std::process::Child) -> Self {
        let pid = Pid::from_child(child);
        Self::new(move || end(pid))
    }

    pub fn cancel(self) {
        pending().remove(&self.0);
    }
}

impl Drop for Undo {
    fn drop(&mut self) {
        let mut pending = pending();
        if let Some(action) = pending.remove(&self.0) {
            action();
        }
    }
}

/// Asks our child `pid` to end, then kills it and any process group that it leads.
fn end(pid: Pid) {
    let _ = kill_process(pid, Signal::TERM);
    let peek = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
    let has_ended = || Ok(!matches!(waitid(WaitId::Pid(pid), peek), Ok(None)));
    if wait_until("a child", GRACE, has_ended).is_err() {
        let _ = kill_process(pid, Signal::KILL);
    }
    let _ = kill_process_group(pid, Signal::KILL);
}
