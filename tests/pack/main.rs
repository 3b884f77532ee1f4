//! `forefetch pack`, `forefetch order` and `forefetch exec`.

#[path = "../common/mod.rs"]
mod common;
mod fetching;
mod making;
mod order;
mod process;
mod setup;
mod untrusted;
