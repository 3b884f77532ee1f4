//! One row of a trace.

use std::borrow::Cow;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Name, Pages, container};

/// What a process did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Op {
    /// Opened `path`. With `errno` set, `path` is the absolute path asked for.
    #[default]
    Open,
    /// Entered execve. `path` is the absolute path asked for; the outcome is not known yet.
    Launch,
    /// Became the program `path`. For a script that is the script, and an `Open` of each
    /// interpreter follows.
    Exec,
    /// Read `length` bytes of `path`.
    Read,
    /// Touched pages of `path` through a mapping, or otherwise without a read call.
    Fault,
    /// Mapped a range of `path`. Recorded only where the kernel cannot report faults.
    Map,
    /// Looked the absolute, unresolved `path` up: stat, access, readlink, or the name by which
    /// an open reached a file of another name.
    Lookup,
    /// Read the entries of the directory `path`.
    List,
    /// The process `pid` was created by `ppid`. New threads are not recorded.
    Fork,
    /// The last thread of `pid` ended.
    Exit,
    /// `length` events could not be recorded.
    Lost,
    /// From here on only forks, execs, exits and misses are seen.
    Rest,
    /// From here on everything is seen again.
    Watch,
    /// During a rest, a thread needed the device for `path`. It is never stored.
    Miss,
}

impl Op {
    pub const ALL: [Self; 13] = [
        Self::Open,
        Self::Launch,
        Self::Exec,
        Self::Read,
        Self::Fault,
        Self::Map,
        Self::Lookup,
        Self::List,
        Self::Fork,
        Self::Exit,
        Self::Lost,
        Self::Rest,
        Self::Watch,
    ];

    /// The value of the `op` column.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Open => "open",
            Self::Launch => "launch",
            Self::Exec => "exec",
            Self::Read => "read",
            Self::Fault => "fault",
            Self::Map => "map",
            Self::Lookup => "lookup",
            Self::List => "list",
            Self::Fork => "fork",
            Self::Exit => "exit",
            Self::Lost => "lost",
            Self::Rest => "rest",
            Self::Watch => "watch",
            Self::Miss => "miss",
        }
    }

    pub fn parse(text: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|op| op.as_str() == text)
    }
}

bitflags::bitflags! {
    /// Facts about an event that need no column of their own in memory.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
    pub struct Flags: u16 {
        /// The call had to wait for the device.
        const WAITED = 1;
        /// The path was longer or deeper than the probe follows; only its end is given.
        const TRUNCATED = 1 << 1;
        /// The file has no path in the recorder's mount namespace; `path` is the process's own.
        const UNREACHABLE = 1 << 2;
        /// The file had been deleted.
        const DELETED = 1 << 3;
        /// The file is a directory.
        const DIRECTORY = 1 << 4;
        /// The file is a device, FIFO or socket, or lies on a file system that has no disk.
        const SPECIAL = 1 << 5;
        /// The open created or truncated the file.
        const CREATED = 1 << 6;
        /// The source had no times; `time_ns` only gives the order.
        const UNTIMED = 1 << 7;
        /// The process runs in a container.
        const CONTAINER = 1 << 8;
        /// Cached pages are of no use to this open file: it is not for reading, uses direct I/O,
        /// or holds a write lease.
        const UNCACHED = 1 << 9;
    }
}

/// A process's short name, of at most 15 bytes.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(from = "Name", into = "Name")]
pub struct Comm([u8; 16]);

impl Comm {
    /// Takes `bytes` up to the first NUL, as far as the kernel would keep them.
    pub fn new(bytes: &[u8]) -> Self {
        let mut comm = [0; 16];
        let kept = bytes.iter().take(15).take_while(|&&byte| byte != 0);
        comm.iter_mut().zip(kept).for_each(|(to, from)| *to = *from);
        Self(comm)
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0[..self.0.iter().position(|&byte| byte == 0).unwrap_or(15)]
    }
}

impl From<Name> for Comm {
    fn from(name: Name) -> Self {
        Self::new(name.as_bytes())
    }
}

impl From<Comm> for Name {
    fn from(comm: Comm) -> Self {
        Self::new(comm.as_bytes())
    }
}

impl fmt::Display for Comm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&crate::name::printable(self.as_bytes()))
    }
}

impl fmt::Debug for Comm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{self}\"")
    }
}

/// Hashes by which a probe that may rest knows an exec again. They are never stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ExecKeys {
    /// Of the program's version.
    pub program: u32,
    /// Of that and the first argument.
    pub command: u32,
}

/// One thing that one process did. Ids that the source did not give are 0.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Event {
    /// The start of the call, since the Unix epoch.
    pub time_ns: i64,
    pub op: Op,
    pub pid: u32,
    pub tid: u32,
    pub ppid: u32,
    pub uid: u32,
    pub comm: Comm,
    /// Empty for `Fork`, `Exit`, `Lost`, `Rest` and `Watch`.
    pub path: Name,
    /// For a file of a container: how many bytes of `path` lead to the container's root.
    pub root_length: Option<u16>,
    pub offset: u64,
    pub length: u64,
    /// The file's size, where it is known.
    pub size: Option<u64>,
    /// When the file was last written, since the Unix epoch, where it is known.
    pub mtime_ns: Option<i64>,
    /// The file's inode number, where it is known. It tells where to find the inode on the
    /// device, and is no identity: it need not survive a remount.
    pub inode: Option<u64>,
    pub latency_ns: u64,
    pub errno: i32,
    pub flags: Flags,
    pub keys: ExecKeys,
}

impl Event {
    /// The same event, with a container's file under the [name](container::name) that is learned.
    #[inline]
    pub fn as_learned(&self) -> Cow<'_, Self> {
        let Some(path) = self.path_in_container() else {
            return Cow::Borrowed(self);
        };
        Cow::Owned(Self {
            path: container::name(path),
            root_length: None,
            flags: self.flags - Flags::UNREACHABLE,
            ..*self
        })
    }

    /// The path by which its container knows the file, if it is a container's.
    #[inline]
    pub fn path_in_container(&self) -> Option<&[u8]> {
        match self.path.as_bytes().get(self.root_length?.into()..)? {
            b"" => Some(b"/"),
            path => path.starts_with(b"/").then_some(path),
        }
    }

    /// Whether this is what the papers call a reference: a successful open or exec.
    pub fn is_reference(&self) -> bool {
        matches!(self.op, Op::Open | Op::Exec) && self.errno == 0
    }

    /// For how long the call waited for a device.
    pub fn waited_s(&self) -> f64 {
        self.latency_ns as f64 * 1e-9 * f64::from(self.flags.contains(Flags::WAITED))
    }

    /// The part of that after `until_ns`, which it moves on. Threads that wait at the same time
    /// lose that time once.
    pub(crate) fn waited_after_s(&self, until_ns: &mut i64) -> f64 {
        if self.waited_s() == 0.0 {
            return 0.0;
        }
        let end_ns = self.time_ns.saturating_add_unsigned(self.latency_ns);
        let start_ns = self
            .time_ns
            .max(std::mem::replace(until_ns, end_ns.max(*until_ns)));
        crate::time::since(start_ns, end_ns).as_secs_f64()
    }

    /// The cached pages of `path` that this event used or could have used, if any.
    pub fn pages(&self) -> Option<Pages> {
        let uses_data = matches!(self.op, Op::Read | Op::Fault | Op::Map) && self.errno == 0;
        (uses_data && self.length > 0 && !self.flags.contains(Flags::UNCACHED))
            .then(|| Pages::covering(self.offset, self.length))
    }
}
