//! Writing segments again: several as one, or one without some of its events.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::time::SystemTime;

use engine::event::{Comm, Event};

use super::encode::{GROUP_ROWS, Rows};
use super::layout::{self, PARTIAL_SUFFIX};
use super::metadata::HOST_KEY;
use super::partial::PartialSegment;
use super::segment::{Segment, Source};
use super::{Damaged, Error, Lock, Problem};

/// A row group this large compresses well enough to be copied as it is.
const LARGE_GROUP_ROWS: i64 = GROUP_ROWS as i64 / 4;

/// A new segment that is filled from old ones.
pub(super) struct Rewrite {
    partial: PartialSegment,
    rows: Rows,
}

impl Rewrite {
    /// Starts a segment beside `path`, with the same host and owner.
    pub fn beside(path: &Path, segment: &Segment) -> io::Result<Self> {
        let folder = path.parent().unwrap_or(Path::new("."));
        let partial = PartialSegment::create(folder, segment.value(HOST_KEY).unwrap_or("unknown"))?;
        partial.own_like(&path.metadata()?)?;
        Ok(Self {
            partial,
            rows: Rows::default(),
        })
    }

    pub fn append(&mut self, segment: &Segment) -> Result<(), Problem> {
        for (index, group) in segment.groups().iter().enumerate() {
            if group.num_rows() >= LARGE_GROUP_ROWS {
                self.flush()?;
                if self.partial.copy(segment, index)? {
                    continue;
                }
            }
            self.extend(segment.read(index)?.into_iter().flatten())?;
        }
        Ok(())
    }

    fn extend(&mut self, events: impl Iterator<Item = Event>) -> io::Result<()> {
        for event in events {
            self.rows.push(&event);
            if self.rows.is_full() {
                self.flush()?;
            }
        }
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        let order = self.rows.order();
        if !order.is_empty() {
            self.partial.write(&self.rows, &order)?;
        }
        self.rows.clear();
        Ok(())
    }

    /// Retention goes by the `modified` time, so rewriting must not make a segment young again.
    pub fn publish(mut self, name: impl AsRef<Path>, modified: SystemTime) -> io::Result<()> {
        self.flush()?;
        File::open(self.partial.close()?.publish(name)?)?.set_modified(modified)
    }
}

/// Says what [`forget`] is to take out of a trace.
pub trait Unwanted {
    /// Is shown every event before it is asked about any.
    fn survey(&mut self, event: &Event);
    fn is_unwanted(&self, event: &Event) -> bool;
    /// Whether the process's name must go from an event that stays.
    fn hides_comm(&self, event: &Event) -> bool;
}

/// What [`forget`] did.
#[derive(Debug, Default)]
pub struct Forgotten {
    pub events: u64,
    /// Segments that could not be read, and may still hold the names.
    pub unreadable: Vec<Damaged>,
}

/// Removes the events that `unwanted` picks from the file or folder `trace`.
pub fn forget(trace: &Path, unwanted: &mut dyn Unwanted) -> Result<Forgotten, Error> {
    let trace = trace
        .canonicalize()
        .map_err(|cause| Error::read(trace, cause))?;
    let is_host = |folder: &Path| {
        (folder.file_name()).is_some_and(|name| name.as_encoded_bytes().starts_with(b"host="))
    };
    let below = fs::read_dir(&trace).into_iter().flatten().flatten();
    let folders = (trace.ancestors().map(Path::to_owned)).chain(below.map(|entry| entry.path()));
    let _locks = (folders.filter(|folder| is_host(folder)))
        .map(|folder| Lock::take(&folder))
        .collect::<Result<Vec<_>, _>>()?;
    forget_locked(&trace, true, unwanted)
}

/// With `idle`, no writer is at work, so unfinished files are left-overs and go too.
pub(super) fn forget_locked(
    trace: &Path,
    idle: bool,
    unwanted: &mut dyn Unwanted,
) -> Result<Forgotten, Error> {
    let mut segments = Vec::new();
    if trace.is_dir() {
        segments = layout::segments_in(trace).map_err(|cause| Error::read(trace, cause))?;
        if idle {
            remove_partials(trace);
        }
    } else {
        segments.push(trace.to_owned());
    }
    let mut forgotten = Forgotten::default();
    let mut sound = Vec::new();
    for path in segments {
        match Segment::sound(&path).and_then(|it| each(&it, |event| unwanted.survey(&event))) {
            Ok(()) => sound.push(path),
            Err(problem) => forgotten.unreadable.push(Damaged { path, problem }),
        }
    }
    for path in sound {
        forgotten.events += strip(&path, unwanted).map_err(|problem| failure(&path, problem))?;
    }
    Ok(forgotten)
}

fn each(segment: &Segment, mut visit: impl FnMut(Event)) -> Result<(), Problem> {
    for index in 0..segment.groups().len() {
        segment
            .read(index)?
            .into_iter()
            .flatten()
            .for_each(&mut visit);
    }
    Ok(())
}

/// Returns how many events it has removed.
fn strip(path: &Path, unwanted: &dyn Unwanted) -> Result<u64, Problem> {
    let segment = Segment::open(Source::open(path)?)?;
    let (mut removed, mut has_comms) = (0, false);
    each(&segment, |event| {
        removed += u64::from(unwanted.is_unwanted(&event));
        has_comms |= unwanted.hides_comm(&event);
    })?;
    if removed == 0 && !has_comms {
        return Ok(0);
    }
    let clean = |mut event: Event| {
        if unwanted.hides_comm(&event) {
            event.comm = Comm::default();
        }
        (!unwanted.is_unwanted(&event)).then_some(event)
    };
    // Replacing a link would leave the names in the file that it leads to.
    let path = path.canonicalize()?;
    let mut rewrite = Rewrite::beside(&path, &segment)?;
    for index in 0..segment.groups().len() {
        let events = segment.read(index)?.into_iter().flatten();
        rewrite.extend(events.filter_map(clean))?;
    }
    rewrite.publish(
        path.file_name().unwrap_or_default(),
        path.metadata()?.modified()?,
    )?;
    Ok(removed)
}

pub(super) fn failure(path: &Path, problem: Problem) -> Error {
    match problem {
        Problem::Io(cause) => Error::write(path, cause),
        other => Error::read(path, other),
    }
}

/// Removes the unfinished files that a crash has left in the layout's folders below `folder`.
pub(super) fn remove_partials(folder: &Path) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let name = entry.file_name();
        let name = name.to_string_lossy();
        if name.starts_with("host=") || name.starts_with("date=") {
            remove_partials(&entry.path());
        } else if name.starts_with(".tmp") && name.ends_with(PARTIAL_SUFFIX) {
            let _tried_again_next_time = fs::remove_file(entry.path());
        }
    }
}
