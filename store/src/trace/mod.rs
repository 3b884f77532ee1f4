//! Traces: folders of Parquet files with one [`Event`] a row.

mod event;

pub use event::{Comm, Event, Flags, Op};
