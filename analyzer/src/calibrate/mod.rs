//! Measures the device under a path, by direct reads of what is already there.
//!
//! Nothing is written, no setting is changed, and the page cache is neither used nor disturbed.
//! `place` finds the device, `sample` finds something to read, `reads` times the reading, and
//! `fit` decides what to time and makes a profile of it.

mod fit;
mod pair;
mod place;
mod reads;
mod sample;

use std::io;
use std::path::Path;
use std::time::Duration;

use engine::Name;
use engine::profile::Profile;

pub use self::place::Place;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot calibrate {0}: {1}")]
    Path(Name, io::Error),
    #[error("{0} is not on a disk, so there is nothing to measure; give a path that is")]
    NoDevice(Name),
    #[error(
        "found too little to read under {0}; give a folder with {mib} MiB in readable files of \
         1 MiB or more, or run as root to read the device itself",
        mib = sample::LEAST_BYTES >> 20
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

/// Measures the device of `place` for about `duration`.
pub fn measure(place: &Place, duration: Duration) -> Result<Profile, Error> {
    let sample = sample::find(place)?;
    let failed = |error| Error::Read(place.path.as_path().into(), error);
    let bench = reads::Reads::new(&sample, duration / fit::TRIALS);
    let mut profile = fit::fit(&bench, place.profile()).map_err(failed)?;
    let (call_s, copy_bytes_per_s) = reads::cached_costs().map_err(failed)?;
    (profile.call_s, profile.copy_bytes_per_s) = (call_s, Some(copy_bytes_per_s));
    Ok(profile)
}

fn unreachable_path(path: &Path) -> impl Fn(io::Error) -> Error {
    move |error| Error::Path(path.into(), error)
}
