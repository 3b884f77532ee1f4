//! The system calls of interest, for 64-bit and 32-bit x86, and where their arguments are.

#[derive(Clone, Copy, PartialEq)]
#[repr(u8)]
pub enum Kind {
    Other,
    /// `extra` is the flags.
    Open,
    /// `extra` points to the flags.
    OpenHow,
    /// Always creates or truncates.
    Create,
    /// `extra` is the flags.
    Lookup,
    Exec,
    /// May change what a path means.
    Rearrange,
    /// Does so if it removes a directory.
    Unlink,
    /// Reads at the file's position. From here on, a result of 0 means that nothing was read.
    Read,
    /// `extra` is the offset, or -1 for the position.
    ReadAt,
    /// Reads into another descriptor. `extra` points to the offset, or is null for the position.
    Transfer,
    /// The same with an offset of 32 bits.
    Transfer32,
    List,
    Map,
}

/// A kind of call, and the indexes of its arguments.
#[derive(Clone, Copy)]
#[repr(C, align(4))]
pub struct Call {
    pub kind: Kind,
    pub descriptor: u8,
    pub path: u8,
    pub extra: u8,
}

/// The indexes of two made-up arguments: `AT_FDCWD` and 0.
pub const CWD: u8 = 6;
pub const NONE: u8 = 7;

const NUMBERS: usize = 512;
/// In place of a number that one of the two tables does not have.
const NO: usize = NUMBERS;

/// The number on x86-64, the number on i386, the kind, and the descriptor, path and extra.
const LIST: &[(usize, usize, Kind, [u8; 3])] = &[
    (2, 5, Kind::Open, [CWD, 0, 1]),           // open
    (257, 295, Kind::Open, [0, 1, 2]),         // openat
    (304, 342, Kind::Open, [0, NONE, 2]),      // open_by_handle_at
    (437, 437, Kind::OpenHow, [0, 1, 2]),      // openat2
    (85, 8, Kind::Create, [CWD, 0, NONE]),     // creat
    (4, 106, Kind::Lookup, [CWD, 0, NONE]),    // stat
    (6, 107, Kind::Lookup, [CWD, 0, NONE]),    // lstat
    (NO, 195, Kind::Lookup, [CWD, 0, NONE]),   // stat64
    (NO, 196, Kind::Lookup, [CWD, 0, NONE]),   // lstat64
    (262, 300, Kind::Lookup, [0, 1, 3]),       // fstatat
    (332, 383, Kind::Lookup, [0, 1, 2]),       // statx
    (21, 33, Kind::Lookup, [CWD, 0, NONE]),    // access
    (269, 307, Kind::Lookup, [0, 1, NONE]),    // faccessat
    (439, 439, Kind::Lookup, [0, 1, 3]),       // faccessat2
    (89, 85, Kind::Lookup, [CWD, 0, NONE]),    // readlink
    (267, 305, Kind::Lookup, [0, 1, NONE]),    // readlinkat
    (80, 12, Kind::Lookup, [CWD, 0, NONE]),    // chdir
    (59, 11, Kind::Exec, [CWD, 0, NONE]),      // execve
    (322, 358, Kind::Exec, [0, 1, NONE]),      // execveat
    (0, 3, Kind::Read, [0, NONE, NONE]),       // read
    (19, 145, Kind::Read, [0, NONE, NONE]),    // readv
    (17, 180, Kind::ReadAt, [0, NONE, 3]),     // pread
    (295, 333, Kind::ReadAt, [0, NONE, 3]),    // preadv
    (327, 378, Kind::ReadAt, [0, NONE, 3]),    // preadv2
    (40, 239, Kind::Transfer, [1, NONE, 2]),   // sendfile
    (NO, 187, Kind::Transfer32, [1, NONE, 2]), // the old sendfile
    (275, 313, Kind::Transfer, [0, NONE, 1]),  // splice
    (326, 377, Kind::Transfer, [0, NONE, 1]),  // copy_file_range
    (78, 141, Kind::List, [0, NONE, NONE]),    // getdents
    (217, 220, Kind::List, [0, NONE, NONE]),   // getdents64
    (9, 192, Kind::Map, [4, NONE, 5]),         // mmap
    (82, 38, Kind::Rearrange, [NONE; 3]),      // rename
    (264, 302, Kind::Rearrange, [NONE; 3]),    // renameat
    (316, 353, Kind::Rearrange, [NONE; 3]),    // renameat2
    (84, 40, Kind::Rearrange, [NONE; 3]),      // rmdir
    (165, 21, Kind::Rearrange, [NONE; 3]),     // mount
    (NO, 22, Kind::Rearrange, [NONE; 3]),      // umount
    (166, 52, Kind::Rearrange, [NONE; 3]),     // umount2
    (155, 217, Kind::Rearrange, [NONE; 3]),    // pivot_root
    (272, 310, Kind::Rearrange, [NONE; 3]),    // unshare
    (428, 428, Kind::Rearrange, [NONE; 3]),    // open_tree
    (429, 429, Kind::Rearrange, [NONE; 3]),    // move_mount
    (432, 432, Kind::Rearrange, [NONE; 3]),    // fsmount
    (263, 301, Kind::Unlink, [NONE; 3]),       // unlinkat
];

/// By number: the 64-bit call, and the 32-bit call.
static TABLE: [[Call; 2]; NUMBERS] = {
    let other = Call {
        kind: Kind::Other,
        descriptor: 0,
        path: 0,
        extra: 0,
    };
    let mut table = [[other; 2]; NUMBERS];
    let mut index = 0;
    while index < LIST.len() {
        let (native, compat, kind, [descriptor, path, extra]) = LIST[index];
        let call = Call {
            kind,
            descriptor,
            path,
            extra,
        };
        if native != NO {
            table[native][0] = call;
        }
        table[compat][1] = call;
        index += 1;
    }
    table
};

/// What `number` means to a 64-bit and to a 32-bit caller, if it is of interest in either.
#[inline(always)]
pub fn numbered(number: u64) -> Option<&'static [Call; 2]> {
    // The kernel ignores the upper half.
    let calls = TABLE.get(number as u32 as usize)?;
    (calls[0].kind as u8 | calls[1].kind as u8 != 0).then_some(calls)
}
