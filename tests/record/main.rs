//! `forefetch record` against the real kernel. What the probe sees is tested in `exact`.

mod command;
#[path = "../common/mod.rs"]
mod common;
mod filters;
mod safety;
mod setup;
mod sql;
mod whole_machine;
