//! `forefetch import`, on the output of the real tools.

#[path = "../common/mod.rs"]
mod common;
mod packing;
mod real_tools;
