//! `forefetch pack`, `forefetch order` and `forefetch exec`.

mod automatic;
#[path = "../common/mod.rs"]
mod common;
mod fetching;
mod harmless;
mod making;
mod order;
mod process;
mod recording;
mod sandbox;
mod setup;
mod untrusted;
