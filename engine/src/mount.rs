//! Mounts, the host's and a container's.

use crate::Name;
use crate::schedule::{Device, DeviceId};

impl DeviceId {
    /// A queue of its own for files of this device that lie behind something that may hang.
    /// `barrier` tells that from all others, and is not 0.
    pub fn isolated(self, barrier: u32) -> Self {
        Self(u64::from(barrier) << 32 | self.disk().0)
    }

    pub fn is_isolated(self) -> bool {
        self != self.disk()
    }

    /// The device that it reads from, which the kernel numbers in 32 bits.
    pub fn disk(self) -> Self {
        Self(u64::from(self.0 as u32))
    }
}

#[derive(Clone, Debug)]
pub struct Mount {
    pub point: Name,
    /// None if nothing is to be fetched from it.
    pub device: Option<Device>,
}

/// The container that a prediction's program runs in.
#[derive(Clone, Debug)]
pub struct Container {
    /// One of its processes.
    pub pid: u32,
    /// The deepest first, each point as a [container's name](crate::container::name). Empty until
    /// they have been read.
    pub mounts: Vec<Mount>,
}
