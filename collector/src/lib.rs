//! From the kernel to a trace: [`probe`] loads the eBPF programs and decodes their events, and
//! [`recorder`] writes them to rotating Parquet files, less the names that [`privacy`] matches.
//!
//! This crate is internal to the `forefetch` binary, and its functions are not a stable interface.

mod heap;
pub mod privacy;
pub mod probe;
pub mod recorder;

pub use heap::release_freed_memory;
