//! The ways in which attaching fails.

use std::io;

use engine::Name;

/// The oldest Linux on which the probe runs.
pub const OLDEST: &str = if cfg!(target_arch = "aarch64") {
    "6.12"
} else {
    "6.1"
};

/// Each message is one line, with the cause and the remedy.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot load the probe: not permitted; run as root or grant CAP_BPF and CAP_PERFMON")]
    NotPermitted,
    #[error(
        "cannot load the probe: no BTF in /sys/kernel/btf/vmlinux ({0}); \
         use a kernel built with CONFIG_DEBUG_INFO_BTF, and mount /sys"
    )]
    NoBtf(String),
    #[error(
        "cannot load the probe: the kernel has no tracepoint {0}; \
         use Linux {OLDEST} or later, built with CONFIG_FTRACE_SYSCALLS and CONFIG_BPF_EVENTS"
    )]
    MissingTracepoint(&'static str),
    #[error(
        "cannot load the probe: the kernel has no {0}; \
         use Linux {OLDEST} or later, or a newer forefetch"
    )]
    MissingMember(&'static str),
    #[error(
        "cannot load the probe: it is written for x86-64 and arm64; the other commands work here"
    )]
    Architecture,
    #[error("cannot load the probe: {0}; use Linux {OLDEST} or later, and -v for details")]
    Refused(String),
    #[error(
        "the probe is attached but sees no system calls; \
         allow pread64 in this process's seccomp filter"
    )]
    Silent,
    #[error("cannot watch {path}: {reason}; give a folder, which need not exist yet")]
    Under { path: Name, reason: io::Error },
    #[error("cannot watch {path}: longer than {limit} bytes; watch a folder above it")]
    UnderTooLong { path: Name, limit: usize },
    #[error("cannot watch the cgroup {path}: {reason}; give a folder below /sys/fs/cgroup")]
    Cgroup { path: Name, reason: String },
}
