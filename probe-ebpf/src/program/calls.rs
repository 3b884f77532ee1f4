//! The system calls of interest, and where their arguments are.

use crate::machine::is_arm64;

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
/// In place of a number that an architecture does not have.
const NO: usize = NUMBERS;

/// The numbers on x86-64, i386, arm64 and 32-bit Arm, the kind, and the descriptor, path and extra.
const LIST: &[([usize; 4], Kind, [u8; 3])] = &[
    ([2, 5, NO, 5], Kind::Open, [CWD, 0, 1]),             // open
    ([257, 295, 56, 322], Kind::Open, [0, 1, 2]),         // openat
    ([304, 342, 265, 371], Kind::Open, [0, NONE, 2]),     // open_by_handle_at
    ([437, 437, 437, 437], Kind::OpenHow, [0, 1, 2]),     // openat2
    ([85, 8, NO, 8], Kind::Create, [CWD, 0, NONE]),       // creat
    ([4, 106, NO, 106], Kind::Lookup, [CWD, 0, NONE]),    // stat
    ([6, 107, NO, 107], Kind::Lookup, [CWD, 0, NONE]),    // lstat
    ([NO, 195, NO, 195], Kind::Lookup, [CWD, 0, NONE]),   // stat64
    ([NO, 196, NO, 196], Kind::Lookup, [CWD, 0, NONE]),   // lstat64
    ([262, 300, 79, 327], Kind::Lookup, [0, 1, 3]),       // fstatat
    ([332, 383, 291, 397], Kind::Lookup, [0, 1, 2]),      // statx
    ([21, 33, NO, 33], Kind::Lookup, [CWD, 0, NONE]),     // access
    ([269, 307, 48, 334], Kind::Lookup, [0, 1, NONE]),    // faccessat
    ([439, 439, 439, 439], Kind::Lookup, [0, 1, 3]),      // faccessat2
    ([89, 85, NO, 85], Kind::Lookup, [CWD, 0, NONE]),     // readlink
    ([267, 305, 78, 332], Kind::Lookup, [0, 1, NONE]),    // readlinkat
    ([80, 12, 49, 12], Kind::Lookup, [CWD, 0, NONE]),     // chdir
    ([59, 11, 221, 11], Kind::Exec, [CWD, 0, NONE]),      // execve
    ([322, 358, 281, 387], Kind::Exec, [0, 1, NONE]),     // execveat
    ([0, 3, 63, 3], Kind::Read, [0, NONE, NONE]),         // read
    ([19, 145, 65, 145], Kind::Read, [0, NONE, NONE]),    // readv
    ([17, 180, 67, NO], Kind::ReadAt, [0, NONE, 3]),      // pread
    ([NO, NO, NO, 180], Kind::ReadAt, [0, NONE, 4]),      // pread, with an aligned offset
    ([295, 333, 69, 361], Kind::ReadAt, [0, NONE, 3]),    // preadv
    ([327, 378, 286, 392], Kind::ReadAt, [0, NONE, 3]),   // preadv2
    ([40, 239, 71, 239], Kind::Transfer, [1, NONE, 2]),   // sendfile
    ([NO, 187, NO, 187], Kind::Transfer32, [1, NONE, 2]), // the old sendfile
    ([275, 313, 76, 340], Kind::Transfer, [0, NONE, 1]),  // splice
    ([326, 377, 285, 391], Kind::Transfer, [0, NONE, 1]), // copy_file_range
    ([78, 141, NO, 141], Kind::List, [0, NONE, NONE]),    // getdents
    ([217, 220, 61, 217], Kind::List, [0, NONE, NONE]),   // getdents64
    ([9, 192, 222, 192], Kind::Map, [4, NONE, 5]),        // mmap
    ([82, 38, NO, 38], Kind::Rearrange, [NONE; 3]),       // rename
    ([264, 302, 38, 329], Kind::Rearrange, [NONE; 3]),    // renameat
    ([316, 353, 276, 382], Kind::Rearrange, [NONE; 3]),   // renameat2
    ([84, 40, NO, 40], Kind::Rearrange, [NONE; 3]),       // rmdir
    ([165, 21, 40, 21], Kind::Rearrange, [NONE; 3]),      // mount
    ([NO, 22, NO, NO], Kind::Rearrange, [NONE; 3]),       // umount
    ([166, 52, 39, 52], Kind::Rearrange, [NONE; 3]),      // umount2
    ([155, 217, 41, 218], Kind::Rearrange, [NONE; 3]),    // pivot_root
    ([272, 310, 97, 337], Kind::Rearrange, [NONE; 3]),    // unshare
    ([428, 428, 428, 428], Kind::Rearrange, [NONE; 3]),   // open_tree
    ([429, 429, 429, 429], Kind::Rearrange, [NONE; 3]),   // move_mount
    ([432, 432, 432, 432], Kind::Rearrange, [NONE; 3]),   // fsmount
    ([263, 301, 35, 328], Kind::Unlink, [NONE; 3]),       // unlinkat
];

/// For x86 and for Arm, by number: the 64-bit call, and the 32-bit call.
static TABLE: [[[Call; 2]; NUMBERS]; 2] = {
    let other = Call {
        kind: Kind::Other,
        descriptor: 0,
        path: 0,
        extra: 0,
    };
    let mut table = [[[other; 2]; NUMBERS]; 2];
    let mut index = 0;
    while index < 4 * LIST.len() {
        let (numbers, kind, [descriptor, path, extra]) = LIST[index / 4];
        let column = index % 4;
        let call = Call {
            kind,
            descriptor,
            path,
            extra,
        };
        if numbers[column] != NO {
            table[column / 2][numbers[column]][column % 2] = call;
        }
        index += 1;
    }
    table
};

/// What `number` means to a 64-bit and to a 32-bit caller, if it is of interest in either.
#[inline(always)]
pub fn numbered(number: u32) -> Option<&'static [Call; 2]> {
    let calls = TABLE[usize::from(is_arm64())].get(number as usize)?;
    (calls[0].kind as u8 | calls[1].kind as u8 != 0).then_some(calls)
}
