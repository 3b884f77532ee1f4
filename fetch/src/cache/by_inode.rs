//! Opening a learned file on ext4 by its inode number, with no directory read.
//!
//! The number may be stale, or another machine's. ext4 takes a request for an inode that it has
//! never written as a sign of corruption, so the inode is first read from the device and checked.

use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use engine::table::File;
use rustix::fs::{FileType, OFlags};

use super::file::CachedFile;
use super::inode_tables::InodeTables;
use super::open::Resolved;
use super::volume::Volume;

/// `struct file_handle`, with ext4's form of one.
#[repr(C)]
struct FileHandle {
    bytes: u32,
    kind: i32,
    inode: u32,
    generation: u32,
}

const FILEID_INO32_GEN: i32 = 1;

/// Holds the device and the mount open, so it is kept only while there is work.
pub(super) struct ByInode {
    tables: InodeTables<CachedFile>,
    mount: OwnedFd,
}

impl ByInode {
    pub fn new(volume: &Volume) -> Option<Self> {
        Some(Self {
            tables: InodeTables::of(volume.open()?)?,
            mount: volume.open_mount()?,
        })
    }

    /// The regular file with the learned number, if it also has the learned size and time.
    pub fn open(&self, file: &File) -> Option<Resolved> {
        let (inode, version) = file.inode.zip(file.version)?;
        let mut handle = FileHandle {
            bytes: 8,
            kind: FILEID_INO32_GEN,
            inode,
            generation: self.tables.generation(inode, version)?,
        };
        let flags = (OFlags::PATH | OFlags::CLOEXEC).bits();
        // SAFETY: `handle` is a `struct file_handle` with as many bytes as it announces.
        let fd = unsafe {
            libc::syscall(
                libc::SYS_open_by_handle_at,
                self.mount.as_raw_fd(),
                &raw mut handle,
                flags,
            )
        };
        // SAFETY: the call has just returned this descriptor, and nothing else owns it.
        let fd = (fd >= 0).then(|| unsafe { OwnedFd::from_raw_fd(fd as i32) })?;
        let found = Resolved::new(fd).ok()?;
        (found.kind() == FileType::RegularFile && version == found.version()).then_some(found)
    }
}
