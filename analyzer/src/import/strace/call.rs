//! A system call, reduced to what bears on files.

use serde::{Deserialize, Serialize};

use super::syntax::{self, has, integer};
use crate::import::text::after;

const AT_FDCWD: i32 = -100;
/// What the kernel adds to the name of a deleted file. A live one may be named so too.
const DELETED: &[u8] = b" (deleted)";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Call {
    /// On its file's own timeline.
    pub time: i64,
    /// None for the first process, where strace does not number it.
    pub tid: Option<u32>,
    pub comm: Option<Vec<u8>>,
    pub latency: u64,
    pub errno: i32,
    pub action: Action,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Action {
    Open {
        at: At,
        result: Option<Fd>,
        creates: bool,
        directory: bool,
        closes_on_exec: bool,
    },
    Exec(At),
    /// With an empty path, as in fstat, only the status is of use.
    Lookup(At, Option<Status>),
    Read {
        fd: Fd,
        offset: Option<u64>,
        length: u64,
    },
    Map {
        fd: Fd,
        offset: u64,
        length: u64,
    },
    List(Fd),
    Write {
        fd: Fd,
        length: u64,
    },
    Seek {
        fd: Fd,
        to: u64,
    },
    Duplicate {
        fd: Fd,
        to: i32,
        closes_on_exec: bool,
    },
    /// Closes a range of descriptors, now or at the next exec.
    Close {
        first: i32,
        last: i32,
        on_exec: bool,
    },
    KeepOnExec(i32),
    ChangeDirectory(At),
    ChangeRoot(At),
    /// A position in the log's list of spawns, which is filled in when the call returns.
    Spawn(usize),
    Exit {
        whole_process: bool,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Fd {
    pub number: i32,
    /// From `-y`: a path, or something like `pipe:[7]`.
    pub name: Option<Vec<u8>>,
    pub deleted: bool,
}

impl Fd {
    pub const CWD: Self = Self {
        number: AT_FDCWD,
        name: None,
        deleted: false,
    };

    pub fn parse(text: &[u8]) -> Option<Self> {
        let number = match text.starts_with(b"AT_FDCWD") {
            true => AT_FDCWD,
            false => integer(text)?.try_into().ok()?,
        };
        let (mut name, deleted) = syntax::decoration(text).unzip();
        let unmarked = name.as_ref().and_then(|it| it.strip_suffix(DELETED));
        // Older versions leave the kernel's mark in the name. One file has only one.
        let is_marked = deleted != Some(true) && unmarked.is_some();
        name = unmarked.filter(|_| is_marked).map(Vec::from).or(name);
        Some(Self {
            number,
            name,
            deleted: deleted == Some(true) || is_marked,
        })
    }

    /// The name, if what was taken for the mark of a deleted file is a part of it.
    pub fn name_with_mark(&self) -> Option<Vec<u8>> {
        let name = self.name.as_deref().filter(|_| self.deleted)?;
        Some([name, DELETED].concat())
    }

    /// Takes the mark for a part of the name if the file was opened by such a name.
    pub fn opened_as(mut self, asked: &[u8]) -> Self {
        let last = |path: &[u8]| path.rsplit(|&byte| byte == b'/').next().map(Vec::from);
        if let Some(whole) = self.name_with_mark().filter(|it| last(it) == last(asked)) {
            (self.name, self.deleted) = (Some(whole), false);
        }
        self
    }

    pub fn is_cwd(&self) -> bool {
        self.number == AT_FDCWD
    }
}

/// A path, and the folder that it starts from.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct At {
    pub folder: Fd,
    pub path: Vec<u8>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) enum Status {
    File { size: u64 },
    Directory,
    Special,
}

/// What a new task shares with the one that made it.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Spawn {
    /// None for the first process, where strace does not number it.
    pub parent: Option<u32>,
    /// When the call began, on its file's own timeline.
    pub time: i64,
    pub child: Option<u32>,
    /// Whether strace has given `child` as it knows it, and not as the parent does.
    pub is_translated: bool,
    pub makes_namespace: bool,
    pub thread: bool,
    pub shares_files: bool,
    pub shares_folders: bool,
}

impl Spawn {
    pub fn new(parent: Option<u32>, time: i64, arguments: &[u8]) -> Self {
        let flags = after(arguments, "flags=").unwrap_or_default();
        Self {
            parent,
            time,
            child: None,
            is_translated: false,
            makes_namespace: has(flags, "CLONE_NEWPID", 0x2000_0000),
            thread: has(flags, "CLONE_THREAD", 0x10000),
            shares_files: has(flags, "CLONE_FILES", 0x400),
            shares_folders: has(flags, "CLONE_FS", 0x200),
        }
    }
}
