//! What forefetch keeps on disk.
//!
//! A [`trace`] holds events, a [`table`] holds what was learned from them, and a [`profile`]
//! describes a device.
//!
//! This crate is internal to the `forefetch` binary. The formats are stable; the functions are not.

pub mod atomic;
pub mod profile;
pub mod table;
pub mod trace;
