//! The probe against the real kernel: each test does a real thing and expects its events.
//!
//! `cargo xtask vm` runs this same binary on Debian's kernels, and on arm64.

#[path = "../common/mod.rs"]
mod common;

mod calls;
mod compat;
mod execs;
mod kernels;
mod mounts;
mod namespaces;
mod pages;
mod paths;
mod ring;
mod scopes;
mod uring;
mod watched;
