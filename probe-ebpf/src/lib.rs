//! What the eBPF programs in `program/` and the collector agree on.
//!
//! A [`Config`] goes into the kernel. Two kinds of record come out through one ring: a
//! [`NameRecord`] gives a path an id, and an [`EventRecord`] refers to paths by such ids. Both
//! sides are built together, so none of this is a stable format.

#![no_std]

mod config;
mod record;
pub mod share;

pub use config::*;
pub use record::*;
