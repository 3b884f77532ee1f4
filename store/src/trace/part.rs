//! A checked segment, as a reader keeps it.

use std::path::{Path, PathBuf};

use super::Problem;
use super::layout;
use super::metadata::HOST_KEY;
use super::segment::{Segment, Source};

/// What is remembered of a sound segment until its events are wanted.
#[derive(Debug)]
pub(super) struct Part {
    pub path: PathBuf,
    pub identity: (u64, u64),
    pub held: Option<Source>,
    /// The earliest and latest time of each row group.
    pub times: Vec<Option<(i64, i64)>>,
    pub rows: u64,
    pub host: String,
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
            host: host.unwrap_or_else(|| "unknown".to_owned()),
        })
    }
}
