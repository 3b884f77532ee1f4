//! The page cache: what is in it, and how to put more there.
//!
//! Every call here can block for as long as the file system likes.

pub mod batch;
pub mod by_inode;
pub mod chunks;
pub mod evict;
pub mod extents;
pub mod file;
pub mod inode_tables;
pub mod open;
mod residency;
pub mod root;
pub mod volume;
