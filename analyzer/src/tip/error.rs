//! Why TIP could not be simulated.

use engine::event::Comm;

use crate::simulate;

/// Bounds the memory of one simulation, which takes some 60 bytes an access at worst.
pub(super) const MOST_ACCESSES: u64 = 1 << 25;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Simulate(#[from] simulate::Error),
    #[error("hints cover at most {MOST_ACCESSES} accesses; use larger blocks, or less trace")]
    TooLong,
    #[error("no program named {0} reads anything in the trace; `forefetch stats` lists them")]
    NoSuchProgram(Comm),
}
