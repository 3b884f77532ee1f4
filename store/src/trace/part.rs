//! A checked segment, as a reader keeps it.

use std::path::{Path, PathBuf};

use super::layout;
use super::metadata::HOST_KEY;
use super::segment::{Segment, Source};
use super::{Problem, TimeUnit};

/// What is remembered of a sound segment until its events are wanted.
#[derive(Clone, Debug)]
pub(super) struct Part {
    pub path: PathBuf,
    pub identity: (u64, u64),
    pub held: Option<Source>,
    /// The earliest and latest time of each row group.
    pub times: Vec<Option<(i64, i64)>>,
    pub rows: u64,
    pub host: String,
    pub inferred_unit: Option<TimeUnit>,
}

impl Part {
    pub fn check(path: &Path, hold: bool) -> Result<Self, Problem> {
        let segment = Segment::sound(path)?;
        let host = layout::host_of(path).or_else(|| segment.value(HOST_KEY).map(str::to_owned));
        let groups = segment.groups();
        Ok(Self {
            path: path.to_owned(),
            identity: segment.source.identity,
            held: hold.then(|| segment.source.clone()),
            times: (0..groups.len())
                .map(|index| segment.times(index))
                .collect::<Result<_, _>>()?,
            rows: groups.iter().map(|group| group.num_rows() as u64).sum(),
            inferred_unit: segment.inferred_unit(),
            host: host.unwrap_or_else(|| "unknown".to_owned()),
        })
    }
}
