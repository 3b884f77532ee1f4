//! Events, tables and every decision of forefetch. It has no I/O, threads or clock.
//!
//! This crate is internal to the `forefetch` binary, and its functions are not a stable interface.

pub mod event;
pub mod filter;
pub mod learn;
mod name;
mod pages;
pub mod planner;
pub mod profile;
pub mod table;
pub mod tuning;

pub use name::Name;
pub use pages::{PAGE_BYTES, PageSet, Pages};
