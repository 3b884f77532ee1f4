//! Seccomp filters, as container engines and service managers set them.

use std::os::unix::process::CommandExt;
use std::process::Command;

use libc::{BPF_ABS, BPF_JEQ, BPF_JGE, BPF_JMP, BPF_LD, BPF_RET, BPF_W, SECCOMP_RET_ERRNO};

pub const REFUSE: u32 = SECCOMP_RET_ERRNO | libc::EPERM as u32;

/// Refuses io_uring, `pidfd_open`, `close_range`, `openat2`, `cachestat` and all else since Linux 5.1.
pub fn refuse_new_calls(command: &mut Command) -> &mut Command {
    // The C library goes back to `clone` only after this answer.
    let unknown = SECCOMP_RET_ERRNO | libc::ENOSYS as u32;
    let rules = [
        (BPF_JEQ, libc::SYS_clone3, unknown),
        (BPF_JGE, libc::SYS_io_uring_setup, REFUSE),
    ];
    filter(command, &rules)
}

pub fn answer_call(command: &mut Command, number: i64, action: u32) -> &mut Command {
    filter(command, &[(BPF_JEQ, number, action)])
}

/// Each rule has a comparison, a call's number, and the action for the calls that match.
fn filter<'a>(command: &'a mut Command, rules: &[(u32, i64, u32)]) -> &'a mut Command {
    let line = |code: u32, k: u32, jf| libc::sock_filter {
        code: code as u16,
        jt: 0,
        jf,
        k,
    };
    let mut filter = vec![line(BPF_LD | BPF_W | BPF_ABS, 0, 0)];
    for &(comparison, number, action) in rules {
        filter.extend([
            line(BPF_JMP | comparison, number as u32, 1),
            line(BPF_RET, action, 0),
        ]);
    }
    filter.push(line(BPF_RET, libc::SECCOMP_RET_ALLOW, 0));
    let install = move || {
        let program = libc::sock_fprog {
            len: filter.len() as u16,
            filter: filter.as_mut_ptr(),
        };
        rustix::thread::set_no_new_privs(true)?;
        // SAFETY: the program outlives the call.
        match unsafe { libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &program) } {
            0 => Ok(()),
            _ => Err(std::io::Error::last_os_error()),
        }
    };
    // SAFETY: two system calls neither allocate nor take a lock.
    unsafe { command.pre_exec(install) }
}
