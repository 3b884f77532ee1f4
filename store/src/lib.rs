//! What forefetch keeps on disk.
//!
//! A [`trace`] holds events, a [`table`] holds what was learned from them, a [`pack`] holds that for
//! any copy of one folder, and a [`profile`] describes a device. Tables and packs can be [`merged`].
//! A [`layout`] says where a table's files lie on one machine.
//!
//! This crate is internal to the `forefetch` binary. The formats are stable; the functions are not.

#![cfg_attr(not(test), forbid(unsafe_code))]

pub mod atomic;
mod frame;
pub mod layout;
pub mod merged;
pub mod pack;
pub mod profile;
pub mod table;
#[cfg(feature = "traces")]
pub mod trace;
