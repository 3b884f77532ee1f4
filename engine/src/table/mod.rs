//! Prefetch tables: what was learned, in the form that the agent runs.
//!
//! Files are known by path and size, which survive a remount, a reboot and a new installation. A
//! path has one entry for each size that ranges were learned at, the newest first.

mod builder;
mod parts;

pub use self::builder::Builder;
pub use self::parts::{
    AUTO, Action, Episode, File, FileId, Follower, Micros, Rule, Start, Step, Stream, Table,
    Variant, Version,
};
