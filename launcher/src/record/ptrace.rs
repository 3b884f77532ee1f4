//! The requests of ptrace(2) that the tracer makes.

use std::ffi::{c_int, c_uint};
use std::io;
use std::time::Duration;

use rustix::process::Pid;

/// `AUDIT_ARCH_` of `linux/audit.h`. Other architectures' programs number their calls differently.
const NATIVE: u32 = if cfg!(target_arch = "x86_64") {
    0xc000_003e
} else {
    0xc000_00b7
};

/// Why a thread has stopped.
pub enum Stop {
    Call,
    /// It has become another program. Until then it had this id.
    Exec(Option<Pid>),
    /// It is ending with this wait status, and still has its memory.
    Exit(c_int),
    /// This signal is on its way to it.
    Signal(c_int),
    /// By job control.
    Group,
    Other,
    /// It has ended with this wait status, and is no more.
    Gone(c_int),
}

pub enum CallStop {
    Entry(i64, [u64; 6]),
    /// With the result, or the negated error number.
    Exit(i64),
    Foreign,
}

fn request(request: c_uint, thread: Pid, address: usize, data: usize) -> io::Result<()> {
    // SAFETY: where a request writes to `data`, the callers here pass a place of the right type.
    match unsafe { libc::ptrace(request as _, thread.as_raw_pid(), address, data) } {
        ..0 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}

/// Traces `pid` and all that it starts. It stops before it runs any more of its code.
pub fn seize(pid: Pid) -> io::Result<()> {
    let options = libc::PTRACE_O_TRACESYSGOOD
        | libc::PTRACE_O_TRACEFORK
        | libc::PTRACE_O_TRACEVFORK
        | libc::PTRACE_O_TRACECLONE
        | libc::PTRACE_O_TRACEEXEC
        | libc::PTRACE_O_TRACEEXIT;
    request(libc::PTRACE_SEIZE, pid, 0, options as usize)?;
    request(libc::PTRACE_INTERRUPT, pid, 0, 0)
}

/// The next thread that stops. Gives nothing if a signal came first, or none has and it `polls`.
pub fn wait(polls: bool) -> io::Result<Option<(Pid, Stop)>> {
    let (mut status, flags) = (0, if polls { libc::WNOHANG } else { 0 });
    // SAFETY: the status outlives the call.
    let thread = unsafe {
        libc::waitpid(
            -1,
            &raw mut status,
            libc::__WALL | libc::__WNOTHREAD | flags,
        )
    };
    if thread < 0 {
        let error = io::Error::last_os_error();
        return if error.kind() == io::ErrorKind::Interrupted {
            Ok(None)
        } else {
            Err(error)
        };
    }
    let Some(thread) = Pid::from_raw(thread) else {
        return Ok(None);
    };
    let message = || {
        let mut message: libc::c_ulong = 0;
        let _killed = request(
            libc::PTRACE_GETEVENTMSG,
            thread,
            0,
            &raw mut message as usize,
        );
        message as c_int
    };
    let stop = match (status >> 16, libc::WSTOPSIG(status)) {
        _ if !libc::WIFSTOPPED(status) => Stop::Gone(status),
        (0, signal) if signal == libc::SIGTRAP | 0x80 => Stop::Call,
        (0, signal) => Stop::Signal(signal),
        (libc::PTRACE_EVENT_EXEC, _) => Stop::Exec(Pid::from_raw(message())),
        (libc::PTRACE_EVENT_EXIT, _) => Stop::Exit(message()),
        (libc::PTRACE_EVENT_STOP, signal) if signal != libc::SIGTRAP => Stop::Group,
        _ => Stop::Other,
    };
    Ok(Some((thread, stop)))
}

/// What `thread` is doing at a [`Stop::Call`]. Before Linux 5.3 it fails with `EIO`.
pub fn call(thread: Pid) -> io::Result<CallStop> {
    // SAFETY: the structure is plain numbers, and `op` says which part of its union is written.
    unsafe {
        let mut info: libc::ptrace_syscall_info = std::mem::zeroed();
        request(
            libc::PTRACE_GET_SYSCALL_INFO,
            thread,
            size_of_val(&info),
            &raw mut info as usize,
        )?;
        Ok(match (info.arch, info.op) {
            (NATIVE, libc::PTRACE_SYSCALL_INFO_ENTRY) => {
                CallStop::Entry(info.u.entry.nr as i64, info.u.entry.args)
            }
            (NATIVE, libc::PTRACE_SYSCALL_INFO_EXIT) => CallStop::Exit(info.u.exit.sval),
            _ => CallStop::Foreign,
        })
    }
}

/// Lets `thread` do what it would have done without the `stop`.
pub fn resume(thread: Pid, stop: &Stop) {
    let _killed = match *stop {
        Stop::Gone(_) => Ok(()),
        Stop::Group => request(libc::PTRACE_LISTEN, thread, 0, 0),
        Stop::Signal(signal) => request(libc::PTRACE_SYSCALL, thread, 0, signal as usize),
        _ => request(libc::PTRACE_SYSCALL, thread, 0, 0),
    };
}

pub fn detach(thread: Pid) {
    let _killed = request(libc::PTRACE_DETACH, thread, 0, 0);
}

/// Makes the calling thread's [`wait`] return at this interval; zero ends that. Other threads must
/// have SIGALRM blocked.
pub fn interrupt_every(interval: Duration) {
    extern "C" fn ignore(_: c_int) {}
    let interval = libc::timeval {
        tv_sec: interval.as_secs() as _,
        tv_usec: interval.subsec_micros().into(),
    };
    let timer = libc::itimerval {
        it_interval: interval,
        it_value: interval,
    };
    // SAFETY: the structures are plain data, and the handler does nothing.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = ignore as *const () as usize;
        libc::sigaction(libc::SIGALRM, &raw const action, std::ptr::null_mut());
        libc::sigaddset(&raw mut action.sa_mask, libc::SIGALRM);
        libc::pthread_sigmask(
            libc::SIG_UNBLOCK,
            &raw const action.sa_mask,
            std::ptr::null_mut(),
        );
        libc::syscall(
            libc::SYS_setitimer,
            libc::ITIMER_REAL,
            &raw const timer,
            0_usize,
        );
    }
}
