//! The kernel's file system objects, each known by its address.

use forefetch_probe::ABSENT;

use crate::kernel::{Task, read};
use crate::machine::o_direct;

/// `__FMODE_EXEC`, which is kept among the open flags.
const FOR_EXEC: u32 = 0x20;
pub const O_TRUNC: u64 = 0o1000;
const FMODE_READ: u32 = 1;
const FMODE_ATOMIC_POS: u32 = 0x8000;
const FMODE_CREATED: u32 = 0x10_0000;
/// `MNT_NS_INTERNAL`, the namespace of mounts that only the kernel uses.
const INTERNAL: u64 = -22_i64 as u64;
const F_WRLCK: u8 = 1;
const OVERLAYFS_MAGIC: u32 = 0x794c_7630;

#[derive(Clone, Copy, PartialEq)]
#[repr(transparent)]
pub struct Dentry(pub u64);

impl Dentry {
    #[inline(always)]
    pub fn parent(self) -> Self {
        Self(read(self.0, at!(dentry_parent)))
    }

    #[inline(always)]
    pub fn inode(self) -> u64 {
        read(self.0, at!(dentry_inode))
    }

    #[inline(always)]
    pub fn superblock(self) -> u64 {
        read(self.0, at!(dentry_super))
    }

    #[inline(always)]
    pub fn magic(self) -> u32 {
        read(self.superblock(), at!(super_magic))
    }

    /// The name's hash in the low half, and its length in the high half.
    #[inline(always)]
    pub fn hash_and_length(self) -> u64 {
        read(self.0, at!(dentry_hash_and_length))
    }

    /// Whether something is mounted on it, in any namespace.
    #[inline(always)]
    pub fn is_mount_point(self) -> bool {
        read::<u32>(self.0, at!(dentry_flags)) & config!(mounted_flag) != 0
    }

    #[inline(always)]
    pub fn is_deleted(self) -> bool {
        read::<u64>(self.0, at!(dentry_hashed)) == 0 && self.parent() != self
    }
}

/// A `struct mount`.
#[derive(Clone, Copy, PartialEq)]
#[repr(transparent)]
pub struct Mount(pub u64);

impl Mount {
    #[inline(always)]
    pub fn parent(self) -> Self {
        Self(read(self.0, at!(mount_parent)))
    }

    #[inline(always)]
    pub fn root(self) -> Dentry {
        Dentry(read(self.0, at!(mount_root)))
    }

    #[inline(always)]
    pub fn point(self) -> Dentry {
        Dentry(read(self.0, at!(mount_point)))
    }

    #[inline(always)]
    pub fn namespace(self) -> u64 {
        read(self.0, at!(mount_namespace))
    }
}

/// A `struct path`.
#[derive(Clone, Copy, PartialEq)]
#[repr(C)]
pub struct Location {
    pub mount: Mount,
    pub dentry: Dentry,
}

impl Location {
    #[inline(always)]
    fn read(base: u64, offset: u32) -> Self {
        let public: u64 = read(base, offset + at!(path_mount));
        Self {
            mount: Mount(public - u64::from(at!(mount_public))),
            dentry: Dentry(read(base, offset + at!(path_dentry))),
        }
    }

    #[inline(always)]
    pub fn root_of(task: Task) -> Self {
        Self::read(task.address(at!(task_fs)), at!(fs_root))
    }

    #[inline(always)]
    pub fn cwd_of(task: Task) -> Self {
        Self::read(task.address(at!(task_fs)), at!(fs_cwd))
    }
}

#[derive(Clone, Copy, PartialEq)]
#[repr(transparent)]
pub struct File(pub u64);

impl File {
    /// The file that the pointer at `offset` in `base` refers to.
    #[inline(always)]
    pub fn at(base: u64, offset: u32) -> Option<Self> {
        let address = read(base, offset);
        (address != 0).then_some(Self(address))
    }

    #[inline(always)]
    pub fn of_descriptor(task: Task, descriptor: u32) -> Option<Self> {
        let table: u64 = read(task.address(at!(task_files)), at!(files_table));
        if descriptor >= read(table, at!(table_size)) {
            return None;
        }
        let files: u64 = read(table, at!(table_files));
        Self::at(files + 8 * u64::from(descriptor), 0)
    }

    #[inline(always)]
    pub fn location(self) -> Location {
        Location::read(self.0, at!(file_path))
    }

    /// Where the process found a file that it has mapped. Shared memory has no such place.
    ///
    /// overlayfs maps the file of a layer in place of the one that was opened.
    #[inline(always)]
    pub fn mapped_location(self) -> Option<Location> {
        let own = self.location();
        if own.mount.namespace() != INTERNAL {
            return Some(own);
        }
        if at!(file_user_path) == ABSENT {
            return None;
        }
        let opened = Location::read(self.0, at!(file_user_path));
        (opened.dentry.magic() == OVERLAYFS_MAGIC).then_some(opened)
    }

    #[inline(always)]
    pub fn inode(self) -> u64 {
        read(self.0, at!(file_inode))
    }

    #[inline(always)]
    pub fn mapping(self) -> u64 {
        read(self.0, at!(file_mapping))
    }

    #[inline(always)]
    pub fn position(self) -> u64 {
        read(self.0, at!(file_position))
    }

    /// Whether it is a regular file or a directory, and not a pipe, socket, device or timer.
    #[inline(always)]
    pub fn has_contents(self) -> bool {
        self.has_mode(FMODE_ATOMIC_POS)
    }

    /// Whether it holds a write lease, which is its inode's only one. Such a lease is refused while
    /// anyone else has the file open, and broken by the next open.
    #[inline(always)]
    fn has_write_lease(self) -> bool {
        if at!(inode_locks) == ABSENT || at!(lease_link) == ABSENT {
            return false;
        }
        let locks: u64 = read(self.inode(), at!(inode_locks));
        if locks == 0 {
            return false;
        }
        let first: u64 = read(locks, at!(locks_leases));
        let lease = first.wrapping_sub(at!(lease_link).into());
        first != locks + u64::from(at!(locks_leases))
            && read::<u64>(lease, at!(lease_file)) == self.0
            && read::<u8>(lease, at!(lease_type)) == F_WRLCK
    }

    /// Whether it is not open for reading, reads past the cache, or must be opened by nobody else.
    #[inline(always)]
    pub fn is_uncached(self, is_mapped: bool) -> bool {
        let is_direct = !is_mapped && read::<u32>(self.0, at!(file_flags)) & o_direct() != 0;
        is_direct || !self.has_mode(FMODE_READ) || self.has_write_lease()
    }

    /// Whether its open, with these flags, created or truncated it.
    #[inline(always)]
    pub fn is_new(self, flags: u64) -> bool {
        (flags & O_TRUNC != 0) | self.has_mode(FMODE_CREATED)
    }

    #[inline(always)]
    pub fn was_opened_by_exec(self) -> bool {
        read::<u32>(self.0, at!(file_flags)) & FOR_EXEC != 0
    }

    #[inline(always)]
    fn has_mode(self, bit: u32) -> bool {
        read::<u32>(self.0, at!(file_mode)) & bit != 0
    }
}
