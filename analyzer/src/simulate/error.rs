//! What cannot be simulated.

use engine::Name;

/// All cases are in memory at once.
pub(super) const MOST_CASES: usize = 4096;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Trace(#[from] store::trace::Error),
    #[error("the device is impossible: {0}")]
    Device(String),
    #[error("a block cannot have {0} bytes; give from 512 bytes to 1 GiB")]
    Block(u64),
    #[error("a cache of {0} bytes holds no block of {1} bytes; give a larger cache")]
    Cache(u64, u64),
    #[error("the sweep has {0} cases, and {MOST_CASES} is the most; narrow it")]
    TooMany(usize),
    #[error("one read of {0} covers more than {1} blocks; simulate with larger blocks")]
    HugeRead(Name, u64),
    #[error("Belady's policy looks at most {0} accesses ahead; use larger blocks, or less trace")]
    LongFuture(u64),
}
