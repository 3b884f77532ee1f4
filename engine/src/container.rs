//! The names of files in containers.
//!
//! A container's root is mounted anew at each start, perhaps where no other process can see it.
//! So its files are learned by their paths inside it, behind [`PREFIX`], and a prediction looks
//! them up below the root of one of its own processes.

use crate::Name;

/// No path of the host begins like this.
pub const PREFIX: &[u8] = b"container:";

/// The name under which the file at the absolute `path` inside a container is learned.
pub fn name(path: &[u8]) -> Name {
    Name::new(&[PREFIX, path].concat())
}

/// The path inside its container, if `name` is of a file in one.
pub fn path(name: &Name) -> Option<&[u8]> {
    name.as_bytes().strip_prefix(PREFIX)
}
