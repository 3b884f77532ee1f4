//! `forefetch pack` and `forefetch exec`.

#[path = "../common/mod.rs"]
mod common;
mod fetching;
mod making;
mod process;
mod setup;
mod untrusted;
