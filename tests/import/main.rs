//! `forefetch import`, on the output of the real tools.

#[path = "../common/mod.rs"]
mod common;
mod compression;
mod real_tools;
