//! The commands that only look: stats, explain, report, top and doctor.

#[path = "../common/mod.rs"]
mod common;
mod live;
mod offline;
