//! Running the user's COMMAND as if forefetch were not in between.

use std::ffi::OsString;
use std::process::{Child, Command, ExitCode, ExitStatus};
use std::sync::atomic::{AtomicI32, Ordering};

use anyhow::{Context, Result};
use launcher::signals::{PASSED_ON, is_typed, shell_code};
use rustix::io::retry_on_intr;
use rustix::process::{Pid, WaitId, WaitIdOptions, waitid};

use crate::caller::Caller;

/// The process that signals are passed on to, or 0.
static TARGET: AtomicI32 = AtomicI32::new(0);

/// The program and arguments in `words`. Under sudo it runs as the calling user.
pub fn command(words: &[OsString]) -> Result<Command> {
    let (program, arguments) = words.split_first().context("give a command after `--`")?;
    let mut command = Command::new(program);
    command.args(arguments);
    if let Some(caller) = Caller::of_sudo()? {
        caller.impersonate(&mut command);
    }
    Ok(command)
}

/// The context for a failure to start `words`.
pub fn cannot_run(words: &[OsString]) -> String {
    let program = words.first().cloned().unwrap_or_default();
    format!("cannot run {}", program.display())
}

/// Waits for `child`. Meanwhile the signals that would end forefetch go to it instead.
pub fn wait(mut child: Child) -> Result<ExitStatus> {
    let pid = Pid::from_child(&child);
    TARGET.store(pid.as_raw_pid(), Ordering::SeqCst);
    // SAFETY: all zeros is a valid `sigaction`, and the handler is async-signal-safe.
    let before = PASSED_ON.map(|signal| unsafe {
        let [mut action, mut before]: [libc::sigaction; 2] = std::mem::zeroed();
        action.sa_sigaction = forward_signal as *const () as usize;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_RESTART;
        libc::sigaction(signal, &action, &mut before);
        before
    });
    // It is reaped only once the handler has let go of its id, which could then be reused.
    let until_ended = WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
    let ended = retry_on_intr(|| waitid(WaitId::Pid(pid), until_ended));
    TARGET.store(0, Ordering::SeqCst);
    for (signal, before) in PASSED_ON.into_iter().zip(before) {
        // SAFETY: this is the action that was in force before.
        unsafe { libc::sigaction(signal, &before, std::ptr::null_mut()) };
    }
    (ended.map_err(Into::into).and_then(|_| child.wait())).context("cannot wait for the command")
}

extern "C" fn forward_signal(signal: i32, info: *mut libc::siginfo_t, _context: *mut libc::c_void) {
    let target = TARGET.load(Ordering::SeqCst);
    // SAFETY: the kernel passes a valid `info`, and `kill` is async-signal-safe.
    unsafe {
        if target > 0 && !is_typed(signal, &*info) {
            libc::kill(target, signal);
        }
    }
}

/// The code that a shell would report for `status`.
pub fn exit_code(status: ExitStatus) -> ExitCode {
    shell_code(status).into()
}
