//! What works with the released versions keeps working: programs that drive them, and what they stored.
//!
//! All in `fixtures` comes from the released binaries. Additions pass these tests; removals fail.

mod command_line;
#[path = "../common/mod.rs"]
mod common;
mod fixture;
mod json_keys;
#[allow(dead_code, reason = "the service's own tests use the rest")]
#[path = "../service/setup.rs"]
mod service;
mod state;
