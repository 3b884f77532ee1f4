//! The offline half of forefetch: traces in; tables, scores and reports out. It needs no root.
//!
//! This crate is internal to the `forefetch` binary, and its functions are not a stable interface.

pub mod calibrate;
pub mod evaluate;
pub mod explain;
pub mod groups;
pub mod import;
pub mod model;
pub mod predictors;
pub mod report;
pub mod simulate;
pub mod stats;
pub mod tip;
pub mod train;
