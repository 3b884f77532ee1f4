//! `simulate`, `model` and `calibrate`, as a user runs them.

mod calibrate;
#[path = "../common/mod.rs"]
mod common;
mod model;
mod replay;
