//! Measures the device under a path, by direct reads of what is already there.
//!
//! Nothing is written, no setting is changed, and the page cache is neither used nor disturbed.
//! `place` finds the device, `sample` finds something to read, `reads` times the reading, and
//! `fit` decides what to time and makes a profile of it.

mod error;
mod fit;
mod pair;
mod place;
mod reads;
mod sample;

use std::time::Duration;

use engine::profile::Profile;

pub use self::error::Error;
pub use self::place::Place;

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
