//! Why a device could not be measured.

use std::io;
use std::path::Path;

use engine::Name;

/// With less to read, the device would serve it all from its own cache.
pub(super) const LEAST_BYTES: u64 = 4 << 20;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot calibrate {0}: {1}")]
    Path(Name, io::Error),
    #[error("{0} is not on a disk, so there is nothing to measure; give a path that is")]
    NoDevice(Name),
    #[error(
        "found too little to read under {0}; give a folder with {mib} MiB in readable files of \
         1 MiB or more, or run as root to read the device itself",
        mib = LEAST_BYTES >> 20
    )]
    TooLittle(Name),
    #[error(
        "the file system of {0} cannot read past the page cache; describe the device with \
         --latency and --bandwidth, or write a profile by hand"
    )]
    NotDirect(Name),
    #[error("a read under {0} failed: {1}; check the device, and that no file there is shrinking")]
    Read(Name, io::Error),
}

pub(super) fn unreachable_path(path: &Path) -> impl Fn(io::Error) -> Error {
    move |error| Error::Path(path.into(), error)
}
