//! The threads and processes that may block on a file system.

pub mod detached;
pub mod peer;
pub mod pool;
