//! The live agent, against the real kernel.

mod client;
#[path = "../common/mod.rs"]
mod common;
mod containers;
mod devices;
mod end_to_end;
mod file_systems;
mod gate;
mod hints;
mod hung_mount;
mod limits;
mod readahead;
mod remote;
mod setup;
mod socket;
mod stale_paths;
mod uncached;
mod users;
