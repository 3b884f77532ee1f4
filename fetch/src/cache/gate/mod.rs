//! The one way from a name to an open file.
//!
//! A name may lead anywhere, so all is decided on the file that it has led to: whether this worker
//! may wait for its mount, whether it is excluded under any of its paths, whether the user may read
//! it, and whether opening it would break a lease.

mod chroot;
mod exclusion;
mod leases;
mod opener;
mod shared;

pub use self::opener::{Access, Admitted, Opener};
pub use self::shared::Gate;
