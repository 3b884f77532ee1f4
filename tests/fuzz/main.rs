//! Damaged and hostile input for the parsers that are our own. The seeds are fixed.
//!
//! A parser must neither panic nor take memory out of proportion. Inputs that would keep a
//! quadratic one busy for hours stand in for a time limit.

#[path = "../common/mod.rs"]
mod common;
mod import;
mod mutate;
mod socket;
mod table;
