//! The side of the gate that all workers share.

use std::sync::atomic::AtomicU8;
use std::sync::{Arc, Mutex};

use engine::Exclusion;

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

    pub(super) fn exclusion(&self) -> Option<Exclusion> {
        lock(&self.0.exclusion).clone()
    }
}
