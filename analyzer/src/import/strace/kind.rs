//! The system calls that bear on files, and what each one's arguments mean.

use super::call::{Action, At, Fd, Status};
use super::syntax::{self, has, integer, is};
use crate::import::text::{after, digits};

/// Here and below, the numbers that `-X raw` writes are those of x86.
const O_CLOEXEC: i64 = 0o2000000;

/// Calls that are read alike. `at` says that a folder's descriptor comes before the path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Open {
        at: bool,
    },
    Create,
    Exec {
        at: bool,
    },
    Lookup {
        at: bool,
    },
    Fstat,
    /// The positions of the descriptor and, counted from the end, of the offset.
    Read {
        fd: usize,
        offset: Option<usize>,
    },
    Map,
    List,
    Write,
    Seek,
    Duplicate,
    Control,
    Close,
    CloseRange,
    Chdir,
    Fchdir,
    Chroot,
    Getcwd,
    Spawn,
    Exit {
        whole_process: bool,
    },
    /// Returns the caller's own id.
    Identify,
}

impl Kind {
    pub fn of(name: &[u8]) -> Option<Self> {
        let read = |fd, offset| Self::Read { fd, offset };
        Some(match name {
            b"open" | b"open64" => Self::Open { at: false },
            b"openat" | b"openat2" => Self::Open { at: true },
            b"creat" => Self::Create,
            b"execve" => Self::Exec { at: false },
            b"execveat" => Self::Exec { at: true },
            b"stat" | b"lstat" | b"stat64" | b"lstat64" | b"access" | b"readlink" => {
                Self::Lookup { at: false }
            }
            b"newfstatat" | b"fstatat" | b"fstatat64" | b"statx" | b"faccessat" | b"faccessat2"
            | b"readlinkat" => Self::Lookup { at: true },
            b"fstat" | b"fstat64" => Self::Fstat,
            b"read" | b"readv" => read(0, None),
            b"pread" | b"pread64" | b"preadv" => read(0, Some(1)),
            b"preadv2" => read(0, Some(2)),
            b"sendfile" | b"sendfile64" => read(1, Some(2)),
            b"copy_file_range" | b"splice" => read(0, Some(5)),
            b"mmap" | b"mmap2" => Self::Map,
            b"getdents" | b"getdents64" => Self::List,
            b"write" | b"writev" => Self::Write,
            b"lseek" | b"_llseek" => Self::Seek,
            b"dup" | b"dup2" | b"dup3" => Self::Duplicate,
            b"fcntl" | b"fcntl64" => Self::Control,
            b"close" => Self::Close,
            b"close_range" => Self::CloseRange,
            b"chdir" => Self::Chdir,
            b"fchdir" => Self::Fchdir,
            b"chroot" => Self::Chroot,
            b"getcwd" => Self::Getcwd,
            b"fork" | b"vfork" | b"clone" | b"clone3" => Self::Spawn,
            b"exit" => Self::Exit {
                whole_process: false,
            },
            b"exit_group" => Self::Exit {
                whole_process: true,
            },
            b"set_tid_address" | b"gettid" => Self::Identify,
            _ => return None,
        })
    }

    /// As [`Self::of`], where a program may have printed a word right before the name.
    pub fn ending(name: &[u8]) -> Option<Self> {
        const LOOK_ALIKES: [&[u8]; 8] = [
            b"mq_open",
            b"fsopen",
            b"pidfd_open",
            b"perf_event_open",
            b"process_vm_readv",
            b"process_vm_writev",
            b"vmsplice",
            b"ustat",
        ];
        if LOOK_ALIKES.contains(&name) {
            return None;
        }
        (0..name.len()).find_map(|start| Self::of(&name[start..]))
    }

    /// Whether a line of this kind that cannot be read is a loss worth reporting.
    pub fn is_reference(self) -> bool {
        matches!(self, Self::Open { .. } | Self::Create | Self::Exec { .. })
    }

    /// What a call did, given its arguments and its result. Spawns are the log's own business.
    pub fn action(self, arguments: &[&[u8]], result: &[u8]) -> Option<Action> {
        let argument = |position: usize| arguments.get(position).copied().unwrap_or_default();
        let fd = |position| Fd::parse(argument(position));
        let size = |text: &[u8]| u64::try_from(integer(text)?).ok();
        let here = |folder| At {
            folder,
            path: Vec::new(),
        };
        let place = |at: bool| {
            Some(At {
                folder: if at { fd(0)? } else { Fd::CWD },
                path: syntax::string(argument(at.into()))?,
            })
        };
        let returned = size(result);
        Some(match self {
            Self::Open { at } => open(place(at)?, argument(usize::from(at) + 1), result),
            Self::Create => open(place(false)?, b"O_TRUNC", result),
            Self::Exec { at } => Action::Exec(place(at)?),
            Self::Lookup { at } => {
                Action::Lookup(place(at)?, status(&arguments[usize::from(at) + 1..]))
            }
            Self::Exit { whole_process } => Action::Exit { whole_process },
            Self::Close => close(fd(0)?.number, fd(0)?.number, false),
            _ if returned.is_none() => return None,
            Self::Fstat => Action::Lookup(here(fd(0)?), status(&arguments[1..])),
            Self::Read {
                fd: position,
                offset,
            } => Action::Read {
                fd: fd(position)?,
                offset: offset.and_then(|back| {
                    let offset = argument(arguments.len().checked_sub(back)?);
                    size(offset.strip_prefix(b"[").unwrap_or(offset))
                }),
                length: returned.filter(|&length| length > 0)?,
            },
            Self::Map if is(argument(2), "PROT_NONE", 0) || has(argument(3), "MAP_ANON", 0x20) => {
                return None;
            }
            Self::Map => Action::Map {
                fd: fd(4)?,
                offset: size(argument(5))?,
                length: size(argument(1))?,
            },
            Self::List => Action::List(fd(0).filter(|_| returned > Some(0))?),
            Self::Write => Action::Write {
                fd: fd(0)?,
                length: returned?,
            },
            Self::Seek => Action::Seek {
                fd: fd(0)?,
                to: argument(2).strip_prefix(b"[").map_or(returned, size)?,
            },
            Self::Control if is(argument(1), "F_SETFD", 2) => match fd(0)?.number {
                fd if has(argument(2), "FD_CLOEXEC", 1) => close(fd, fd, true),
                fd => Action::KeepOnExec(fd),
            },
            Self::Control | Self::Duplicate => Action::Duplicate {
                fd: fd(0)?,
                to: returned?.try_into().ok()?,
                closes_on_exec: match argument(1) {
                    _ if self == Self::Duplicate => has(argument(2), "O_CLOEXEC", O_CLOEXEC),
                    command if is(command, "F_DUPFD_CLOEXEC", 0x406) => true,
                    command if is(command, "F_DUPFD", 0) => false,
                    _ => return None,
                },
            },
            Self::CloseRange => {
                let last = fd(1).map_or(i32::MAX, |last| last.number);
                close(fd(0)?.number, last, has(argument(2), "CLOEXEC", 4))
            }
            Self::Chdir => Action::ChangeDirectory(place(false)?),
            Self::Fchdir => Action::ChangeDirectory(here(fd(0)?)),
            Self::Chroot => Action::ChangeRoot(place(false)?),
            // It tells the same as `-y` does of AT_FDCWD.
            Self::Getcwd => Action::Lookup(
                here(Fd {
                    name: syntax::string(argument(0)),
                    ..Fd::CWD
                }),
                None,
            ),
            Self::Spawn | Self::Identify => return None,
        })
    }
}

fn close(first: i32, last: i32, on_exec: bool) -> Action {
    Action::Close {
        first,
        last,
        on_exec,
    }
}

fn open(at: At, flags: &[u8], result: &[u8]) -> Action {
    let flags = flags.strip_prefix(b"{flags=").unwrap_or(flags);
    Action::Open {
        at,
        result: Fd::parse(result).filter(|fd| fd.number >= 0),
        creates: has(flags, "O_TRUNC", 0o1000)
            || has(flags, "O_CREAT", 0o100) && has(flags, "O_EXCL", 0o200),
        directory: has(flags, "O_DIRECTORY", 0o200000),
        closes_on_exec: has(flags, "O_CLOEXEC", O_CLOEXEC),
    }
}

/// Reads a `struct stat` or `struct statx`. That of a symbolic link says nothing of its file.
fn status(arguments: &[&[u8]]) -> Option<Status> {
    let fields = arguments
        .iter()
        .find(|argument| argument.starts_with(b"{"))?;
    let mode = after(fields, "_mode=")?;
    let raw = str::from_utf8(digits(mode).0).ok()?;
    let format = u32::from_str_radix(raw, 8).ok().map(|raw| raw >> 12);
    match (mode.get(..7), format) {
        (Some(b"S_IFREG"), _) | (_, Some(0o10)) => Some(Status::File {
            size: integer(after(fields, "_size=")?)?.try_into().ok()?,
        }),
        (Some(b"S_IFDIR"), _) | (_, Some(0o4)) => Some(Status::Directory),
        (Some(b"S_IFLNK"), _) | (_, Some(0o12 | 0)) => None,
        _ => Some(Status::Special),
    }
}
