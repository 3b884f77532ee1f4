//! The one way from a name to an open file.
//!
//! A name may lead anywhere, so all is decided on the file that it has led to: whether this worker
//! may wait for its mount, whether it is excluded under any of its paths, whether the user may read
//! it, and whether opening it would break a lease.

mod exclusion;
mod leases;
mod opener;

use std::sync::atomic::AtomicU8;
use std::sync::{Arc, Mutex};

use engine::Exclusion;

use self::leases::Leases;
pub use self::opener::{Access, Admitted, Opener};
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

    fn exclusion(&self) -> Option<Exclusion> {
        lock(&self.0.exclusion).clone()
    }
}
