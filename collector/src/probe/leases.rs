//! The probe's marks for leased files, in memory that needs no system call to read.

use std::os::fd::AsFd;
use std::ptr::{NonNull, null_mut};
use std::sync::atomic::AtomicU8;

use aya::maps::Map;
use probe_ebpf::LEASE_MARKS;
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

use super::programs::Failure;

pub(super) struct LeaseMarks(NonNull<[AtomicU8; LEASE_MARKS]>);

// SAFETY: it owns its mapping, which holds only atomics.
unsafe impl Send for LeaseMarks {}
// SAFETY: the same.
unsafe impl Sync for LeaseMarks {}

impl LeaseMarks {
    pub(super) fn map(map: Map) -> Result<Self, Failure> {
        let Map::Array(array) = map else {
            return Err("a map is of the wrong type".into());
        };
        let (access, fd) = (ProtFlags::READ | ProtFlags::WRITE, array.fd().as_fd());
        // SAFETY: a new mapping at an address of the kernel's choice overlaps nothing.
        let start = unsafe { mmap(null_mut(), LEASE_MARKS, access, MapFlags::SHARED, fd, 0) }?;
        Ok(Self(
            NonNull::new(start.cast()).ok_or("a map has no address")?,
        ))
    }
}

impl AsRef<[AtomicU8]> for LeaseMarks {
    fn as_ref(&self) -> &[AtomicU8] {
        // SAFETY: the mapping lasts as long as `self`, and any byte is a valid `AtomicU8`.
        unsafe { self.0.as_ref() }
    }
}

impl Drop for LeaseMarks {
    fn drop(&mut self) {
        // SAFETY: nothing refers into the mapping any more.
        let _ = unsafe { munmap(self.0.as_ptr().cast(), LEASE_MARKS) };
    }
}
