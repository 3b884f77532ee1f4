//! The side of the gate that all workers share.

use std::sync::atomic::AtomicU8;
use std::sync::{Arc, Mutex, Weak};

use engine::Exclusion;

use super::chroot::{Chroot, RootId};
use super::leases::Leases;
use crate::device::Snapshot;
use crate::sync::lock;

/// What all workers decide by. A change holds from their next open on.
#[derive(Clone, Default)]
pub struct Gate(Arc<Shared>);

#[derive(Default)]
struct Shared {
    snapshot: Mutex<Arc<Snapshot>>,
    exclusion: Mutex<Option<Exclusion>>,
    leases: Mutex<Leases>,
    /// Each lasts only while some worker is at work on it.
    chroots: Mutex<Vec<(RootId, Weak<Chroot>)>>,
}

impl Gate {
    pub fn snapshot(&self) -> Arc<Snapshot> {
        Arc::clone(&lock(&self.0.snapshot))
    }

    pub fn set_snapshot(&self, snapshot: Snapshot) {
        *lock(&self.0.snapshot) = Arc::new(snapshot);
    }

    pub fn set_exclusion(&self, exclusion: Option<Exclusion>) {
        *lock(&self.0.exclusion) = exclusion;
    }

    /// Takes the probe's marks for new leases, which spare the workers from asking the kernel.
    pub fn set_lease_marks(&self, marks: Arc<dyn AsRef<[AtomicU8]> + Send + Sync>) {
        *lock(&self.0.leases) = Leases::with_marks(marks);
    }

    pub(super) fn may_be_leased(&self, inode: u64) -> bool {
        lock(&self.0.leases).may_cover(inode)
    }

    pub(super) fn chroot(&self, id: RootId) -> Option<Arc<Chroot>> {
        let all = lock(&self.0.chroots);
        (all.iter().filter(|it| it.0 == id)).find_map(|it| it.1.upgrade())
    }

    pub(super) fn share(&self, chroot: &Arc<Chroot>) {
        let mut all = lock(&self.0.chroots);
        all.retain(|it| it.1.strong_count() > 0);
        all.push((chroot.id, Arc::downgrade(chroot)));
    }

    pub(super) fn exclusion(&self) -> Option<Exclusion> {
        lock(&self.0.exclusion).clone()
    }
}
