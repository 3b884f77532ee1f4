//! Mounts, the host's and a container's.

use crate::Name;
use crate::schedule::Device;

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
