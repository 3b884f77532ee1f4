//! The records in the ring. Each starts with its [`kind`], and may be followed by text.

/// The longest path that the kernel accepts, with its NUL.
pub const PATH_MAX: usize = 4096;

/// How many name ids the kernel remembers having sent.
pub const NAME_SLOTS: usize = 2048;

/// The slot in which both sides keep the name `id`.
pub const fn name_slot(id: u64) -> usize {
    (id >> 32) as usize % NAME_SLOTS
}

/// The first byte of a record.
pub mod kind {
    pub const NAME: u8 = 0;
    pub const OPEN: u8 = 1;
    pub const LAUNCH: u8 = 2;
    pub const EXEC: u8 = 3;
    pub const LOOKUP: u8 = 4;
    pub const FORK: u8 = 5;
    pub const EXIT: u8 = 6;
    /// While the collector rests, a thread needs the device: for a page of `file`, or for metadata.
    pub const MISS: u8 = 7;
    // From here on come the kinds that give way when the ring is nearly full.
    pub const READ: u8 = 8;
    pub const FAULT: u8 = 9;
    pub const MAP: u8 = 10;
    pub const LIST: u8 = 11;
}

/// Bits of the `flags` of both records.
pub mod flag {
    pub const WAITED: u8 = 1;
    pub const TRUNCATED: u8 = 1 << 1;
    pub const UNREACHABLE: u8 = 1 << 2;
    pub const DELETED: u8 = 1 << 3;
    pub const CREATED: u8 = 1 << 4;
    /// The process has the file mounted at another place than the collector has.
    pub const ELSEWHERE: u8 = 1 << 5;
    /// On an event, where no name's flags stand: the open file gains nothing from cached pages.
    pub const UNCACHED: u8 = ELSEWHERE;
    /// The file is on the same mount as the process's root.
    pub const ON_ROOT: u8 = 1 << 6;
    /// The process's root is that of its whole mount namespace, as after `pivot_root`.
    pub const PIVOTED: u8 = 1 << 7;
}

/// Says that `id` stands for the path of `parent` followed by this record's text.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct NameRecord {
    pub kind: u8,
    pub flags: u8,
    pub unused: u16,
    /// The magic number of the file system. With a parent, it is the parent's.
    pub magic: u32,
    pub id: u64,
    /// 0 if the text is the whole path.
    pub parent: u64,
}

/// One thing that a thread did. The text, if any, is a path as the thread spelled it.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct EventRecord {
    pub kind: u8,
    pub flags: u8,
    /// The file's `st_mode`.
    pub mode: u16,
    pub errno: u16,
    /// How many bytes of the text are leading slashes and dots that `base` accounts for.
    pub text_start: u16,
    /// The id of the file's resolved name, or 0.
    pub file: u64,
    /// The id of the directory that the text is relative to, or 0.
    pub base: u64,
    /// The id of the process's root folder if that is not the collector's, or 0.
    pub root: u64,
    /// On `CLOCK_BOOTTIME`.
    pub time_ns: u64,
    pub latency_ns: u64,
    /// For an exec that a resting collector may be told of: the keys of its program and its command.
    pub offset: u64,
    pub length: u64,
    pub size: u64,
    pub mtime_ns: i64,
    pub inode: u64,
    pub pid: u32,
    pub tid: u32,
    pub ppid: u32,
    pub uid: u32,
    pub comm: [u64; 2],
}
