//! The page cache: what is in it, and how to put more there.
//!
//! Every call here can block for as long as the file system likes, unless it says otherwise. No
//! other module of the crate or the agent may turn a name into a file: `clippy.toml` sees to that.

#![expect(clippy::disallowed_methods, reason = "this is where files are opened")]

pub mod batch;
pub mod below;
mod by_inode;
pub mod chunks;
pub mod evict;
pub mod examine;
pub mod extents;
pub mod file;
pub mod gate;
pub mod inode_tables;
pub mod open;
pub mod residency;
pub mod root;
pub mod volume;
pub mod walk;
