//! What the probe is told.

use serde::Deserialize;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum WatchMode {
    /// Only while that can pay.
    #[default]
    Auto,
    Always,
}

/// Whether the execs of a program or a command end a rest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Silence {
    No,
    /// It is checked again once a learned file has lost a page.
    UntilEviction,
    Always,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Control {
    /// To be followed by [`Watch::attached`](super::Watch::attached).
    Attach,
    Detach,
    /// For one of an exec's [keys](crate::event::ExecKeys).
    SilenceExecs(u32, Silence),
    /// Whether the misses of this process go unreported.
    SilenceMisses(u32, bool),
    /// The inode numbers of the table's files.
    Learned(Vec<u32>),
}
