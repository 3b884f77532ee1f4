//! What forefetch keeps on disk, and what it means.
//!
//! A [`trace`] holds events, a [`table`] holds what was learned from them, and a [`profile`]
//! describes a device. The [`planner`] says what a table asks for after some events; the agent
//! and the simulator both use it.
//!
//! This crate is internal to the `forefetch` binary. The formats are stable; the functions are not.

pub mod atomic;
pub mod filter;
mod name;
mod pages;
pub mod planner;
pub mod profile;
pub mod table;
pub mod trace;

pub use name::Name;
pub use pages::{PAGE_BYTES, PageSet, Pages};
