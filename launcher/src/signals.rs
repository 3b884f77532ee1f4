//! The rules for a parent that should seem not to be between the user and the command.

use std::ffi::c_int;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

/// The signals that would end the parent, and go to the command instead.
pub const PASSED_ON: [c_int; 6] = [
    libc::SIGHUP,
    libc::SIGINT,
    libc::SIGQUIT,
    libc::SIGTERM,
    libc::SIGUSR1,
    libc::SIGUSR2,
];

/// Whether the terminal has sent `signal` to the command as well, as it does its Ctrl-C. A signal
/// handler may call this.
pub fn is_typed(signal: c_int, info: &libc::siginfo_t) -> bool {
    info.si_code == libc::SI_KERNEL && signal != libc::SIGHUP
}

/// The code that a shell would report for `status`.
pub fn shell_code(status: ExitStatus) -> u8 {
    let code = status.code().or(status.signal().map(|signal| 128 + signal));
    code.unwrap_or(1) as u8
}
