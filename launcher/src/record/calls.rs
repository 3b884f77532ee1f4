//! The system calls that matter to a recording, and what their arguments mean.

use std::ops::Range;

/// libc does not name it on every architecture.
const SYS_SENDFILE: i64 = if cfg!(target_arch = "x86_64") { 40 } else { 71 };

/// A path in the tracee's memory, and the descriptor of the folder that it starts from.
#[derive(Clone, Copy, Debug)]
pub struct PathArgument {
    pub folder: i32,
    pub address: u64,
}

/// Where in its file a read takes place.
#[derive(Clone, Copy, Debug)]
pub enum Position {
    /// At the descriptor's offset, which moves on.
    Current,
    At(u64),
    /// At the offset that is stored at this address, which moves on.
    Behind(u64),
}

#[derive(Clone, Debug)]
pub enum Call {
    Open(PathArgument),
    LookUp(PathArgument),
    Exec(PathArgument),
    Read(i32, Position),
    List(i32),
    /// Maps so many bytes of a file.
    Map(u64),
    /// Takes these addresses' pages out of the page tables.
    Unmap(Range<u64>),
    Lease(i32),
    /// Ends one thread, and not its process.
    ExitThread,
    /// A thread can have only one tracer.
    Trace,
    /// Shows a thread's affinity or passes it on, or may keep the tracer from changing it.
    Affinity,
    ChangeRoot,
}

impl Call {
    pub fn decode(number: i64, [a, b, c, d, ..]: [u64; 6]) -> Option<Self> {
        let path = |folder: u64, address| PathArgument {
            folder: folder as i32,
            address,
        };
        let (plain, at, fd) = (path(libc::AT_FDCWD as u64, a), path(a, b), a as i32);
        let behind = |address| match address {
            0 => Position::Current,
            _ => Position::Behind(address),
        };
        Some(match number {
            #[cfg(target_arch = "x86_64")]
            libc::SYS_open | libc::SYS_creat => Self::Open(plain),
            #[cfg(target_arch = "x86_64")]
            libc::SYS_stat | libc::SYS_lstat | libc::SYS_access | libc::SYS_readlink => {
                Self::LookUp(plain)
            }
            #[cfg(target_arch = "x86_64")]
            libc::SYS_getdents => Self::List(fd),
            libc::SYS_openat | libc::SYS_openat2 => Self::Open(at),
            libc::SYS_chdir => Self::LookUp(plain),
            // The C library's `fstat`.
            libc::SYS_newfstatat if d as i32 == libc::AT_EMPTY_PATH => return None,
            libc::SYS_newfstatat
            | libc::SYS_statx
            | libc::SYS_faccessat
            | libc::SYS_faccessat2
            | libc::SYS_readlinkat => Self::LookUp(at),
            libc::SYS_execve => Self::Exec(plain),
            libc::SYS_execveat => Self::Exec(at),
            libc::SYS_read | libc::SYS_readv => Self::Read(fd, Position::Current),
            libc::SYS_preadv2 if d as i64 == -1 => Self::Read(fd, Position::Current),
            libc::SYS_pread64 | libc::SYS_preadv | libc::SYS_preadv2 => {
                Self::Read(fd, Position::At(d))
            }
            libc::SYS_copy_file_range | libc::SYS_splice => Self::Read(fd, behind(b)),
            SYS_SENDFILE => Self::Read(b as i32, behind(c)),
            libc::SYS_getdents64 => Self::List(fd),
            libc::SYS_mmap if d as i32 & libc::MAP_ANONYMOUS == 0 => Self::Map(b),
            libc::SYS_munmap | libc::SYS_mremap => Self::Unmap(a..a.saturating_add(b)),
            libc::SYS_madvise if c as i32 == libc::MADV_DONTNEED => {
                Self::Unmap(a..a.saturating_add(b))
            }
            libc::SYS_fcntl if (b as i32, c as i32) == (libc::F_SETLEASE, libc::F_WRLCK) => {
                Self::Lease(fd)
            }
            libc::SYS_exit => Self::ExitThread,
            libc::SYS_ptrace => Self::Trace,
            #[cfg(target_arch = "x86_64")]
            libc::SYS_fork | libc::SYS_vfork => Self::Affinity,
            libc::SYS_clone
            | libc::SYS_clone3
            | libc::SYS_io_uring_setup
            | libc::SYS_sched_getaffinity
            | libc::SYS_sched_setaffinity
            | libc::SYS_sched_setattr
            | libc::SYS_setuid
            | libc::SYS_setreuid
            | libc::SYS_setresuid
            | libc::SYS_unshare => Self::Affinity,
            libc::SYS_chroot | libc::SYS_pivot_root | libc::SYS_setns => Self::ChangeRoot,
            _ => return None,
        })
    }
}
