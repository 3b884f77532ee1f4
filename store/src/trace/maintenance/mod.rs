//! Keeping a host's folder small while it is being written: merging segments, and retention.
//!
//! A recorder seals a small segment every few seconds, so that a crash costs little. Merging
//! turns those into few, well-compressed files. Only files with our own names are ever touched.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};
use std::{fs, io};

use foldhash::HashSet;

use super::layout::{self, Series, Span};
use super::rewrite::{self, Forgotten, Rewrite};
use super::segment::Segment;
use super::{Damaged, Error, Lock, Unwanted};

/// How many fresh segments of the series being written are merged at a time.
const BATCH: usize = 32;
const BLOCK_BYTES: u64 = 4096;

/// How much of a trace to keep. The oldest files go first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Retention {
    pub age: Option<Duration>,
    pub bytes: Option<u64>,
}

struct Stored {
    path: PathBuf,
    span: Span,
    bytes: u64,
    modified: SystemTime,
}

impl Stored {
    fn at(path: PathBuf) -> Option<Self> {
        let status = path.symlink_metadata().ok()?;
        Some(Self {
            span: Span::of(&path)?,
            bytes: status.len(),
            modified: status.modified().ok()?,
            path,
        })
    }

    /// When its last event happened, at the latest. A copy of a trace has new files of old days.
    fn written(&self) -> SystemTime {
        let day_ended = self.path.parent().and_then(layout::end_of_day);
        day_ended.map_or(self.modified, |ended| ended.min(self.modified))
    }

    fn is_followed_by(&self, next: &Self) -> bool {
        self.path.parent() == next.path.parent()
            && self.span.series == next.span.series
            && self.span.last.checked_add(1) == Some(next.span.first)
    }
}

pub struct Maintenance {
    folder: PathBuf,
    /// Segments that cannot be merged, and have been reported if they are damaged.
    unfit: HashSet<PathBuf>,
    _lock: Arc<Option<Lock>>,
}

impl Maintenance {
    pub(super) fn new(folder: PathBuf, lock: Arc<Option<Lock>>) -> Self {
        Self {
            folder,
            unfit: HashSet::default(),
            _lock: lock,
        }
    }

    /// Clears away what a crash has left. Call it before the writer's first event.
    pub fn recover(&self) -> Result<(), Error> {
        rewrite::remove_partials(&self.folder);
        let stored = self.list()?;
        for (index, whole) in stored.iter().enumerate() {
            let is_part = |part: &&Stored| {
                part.path.parent() == whole.path.parent() && whole.span.replaces(part.span)
            };
            let parts: Vec<_> = stored[index + 1..].iter().take_while(is_part).collect();
            if !parts.is_empty() && Segment::sound(&whole.path).is_ok() {
                parts.iter().try_for_each(|part| remove(&part.path))?;
            }
        }
        Ok(())
    }

    /// Merges each series but `open` into files of about `file_bytes`, and the fresh segments of
    /// `open` once there are enough. Returns the damaged segments that it has not met before.
    pub fn merge(&mut self, open: Option<Series>, file_bytes: u64) -> Result<Vec<Damaged>, Error> {
        let mut stored = self.list()?;
        stored.retain(|file| {
            let is_merged = file.span.first != file.span.last;
            !(self.unfit.contains(&file.path) || (is_merged && Some(file.span.series) == open))
        });
        let mut damaged = Vec::new();
        // A gap ends a run, since the merged name would claim the segment that is missing.
        for mut run in stored.chunk_by(Stored::is_followed_by) {
            let enough = if Some(run[0].span.series) == open {
                BATCH
            } else {
                2
            };
            while run.len() >= enough {
                let mut bytes = 0;
                let fits = |file: &&Stored| {
                    let before = bytes;
                    bytes += file.bytes;
                    before < file_bytes
                };
                let count = run.iter().take_while(fits).count().max(1);
                let done = if count > 1 {
                    self.join(&run[..count], &mut damaged)?
                } else {
                    1
                };
                run = &run[done..];
            }
        }
        Ok(damaged)
    }

    /// Merges `parts` up to the first that is unfit, and returns how many it has dealt with.
    fn join(&mut self, parts: &[Stored], damaged: &mut Vec<Damaged>) -> Result<usize, Error> {
        let first = &parts[0];
        let unwritable = |cause| Error::write(&first.path, cause);
        let mut rewrite = None;
        let mut joined = 0;
        for part in parts {
            let segment = match Segment::sound(&part.path) {
                Ok(segment) if segment.is_ours() => segment,
                unfit => {
                    let path = part.path.clone();
                    self.unfit.insert(path.clone());
                    damaged.extend(unfit.err().map(|problem| Damaged { path, problem }));
                    break;
                }
            };
            let rewrite = match &mut rewrite {
                Some(rewrite) => rewrite,
                none => none.insert(Rewrite::beside(&part.path, &segment).map_err(unwritable)?),
            };
            (rewrite.append(&segment)).map_err(|problem| rewrite::failure(&part.path, problem))?;
            joined += 1;
        }
        if let Some(rewrite) = rewrite.filter(|_| joined > 1) {
            let span = Span {
                last: parts[joined - 1].span.last,
                ..first.span
            };
            rewrite
                .publish(span.to_string(), parts[joined - 1].modified)
                .map_err(unwritable)?;
            parts[..joined]
                .iter()
                .try_for_each(|part| remove(&part.path))?;
        }
        Ok((joined + 1).min(parts.len()))
    }

    /// Removes the oldest segments beyond `retention`, and returns the size of the rest.
    pub fn prune(&self, retention: Retention) -> Result<u64, Error> {
        let mut stored = self.list()?;
        stored.sort_by_cached_key(Stored::written);
        let on_disk = |file: &Stored| file.bytes.next_multiple_of(BLOCK_BYTES);
        let mut bytes: u64 = stored.iter().map(on_disk).sum();
        for (index, file) in stored.iter().enumerate() {
            let age = file.written().elapsed().unwrap_or_default();
            let is_newest = index + 1 == stored.len();
            if retention.age.is_none_or(|most| age <= most)
                && (is_newest || retention.bytes.is_none_or(|most| bytes <= most))
            {
                return Ok(stored[index..].iter().map(|file| file.bytes).sum());
            }
            remove(&file.path)?;
            bytes -= on_disk(file);
            // Today's folder stays, since the writer may be about to use it.
            if let Some(day) = file.path.parent()
                && layout::end_of_day(day).is_some_and(|ended| ended < SystemTime::now())
            {
                let _not_empty_yet = fs::remove_dir(day);
            }
        }
        Ok(0)
    }

    /// Removes the events that `unwanted` picks from every sealed segment.
    pub fn forget(&self, unwanted: &mut dyn Unwanted) -> Result<Forgotten, Error> {
        rewrite::forget_locked(&self.folder, false, unwanted)
    }

    fn list(&self) -> Result<Vec<Stored>, Error> {
        match layout::segments_in(&self.folder) {
            Ok(paths) => Ok(paths.into_iter().filter_map(Stored::at).collect()),
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
            Err(cause) => Err(Error::read(&self.folder, cause)),
        }
    }
}

fn remove(path: &Path) -> Result<(), Error> {
    match fs::remove_file(path) {
        Err(cause) if cause.kind() != io::ErrorKind::NotFound => Err(Error::write(path, cause)),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests;
