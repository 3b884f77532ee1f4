//! Prefetch tables: what was learned, in the form that the agent runs.
//!
//! Files are known by path, which is the only identity that survives a remount or a reboot.

mod builder;
mod parts;

pub use self::builder::Builder;
pub use self::parts::{
    Action, Episode, File, FileId, Follower, Micros, Rule, Start, Step, Stream, Table, Variant,
    Version,
};
