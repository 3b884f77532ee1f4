//! The live agent, against the real kernel.

#[path = "../common/mod.rs"]
mod common;
mod end_to_end;
mod hung_mount;
mod restraint;
mod rig;
mod socket;
mod stale_paths;
