//! The live agent, against the real kernel.

#[path = "../common/mod.rs"]
mod common;
mod end_to_end;
mod hints;
mod hung_mount;
mod limited;
mod restraint;
mod rig;
mod socket;
mod stale_paths;
