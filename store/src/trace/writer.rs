//! Writing one host's events into a trace.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;
use std::{io, mem};

use engine::event::Event;
use rustix::fs::{Access, AtFlags, CWD};

use super::encode::Rows;
use super::layout::{self, Day, Series, Span};
use super::partial::{Closed, PartialSegment, create_folder};
use super::{Error, Lock, Maintenance};

/// Where a segment ends if nothing else has ended it.
const SEGMENT_BYTES: u64 = 64 << 20;

/// Adds events to a trace. They may come in any order, though time order reads back cheapest.
///
/// Nothing is visible until [`Self::seal`] or [`Self::finish`]. A writer that fails or is dropped
/// takes back everything that it was given since the last seal.
pub struct Writer {
    folder: PathBuf,
    host: String,
    next: Span,
    rows: Rows,
    partial: Option<(Day, PartialSegment)>,
    closed: Vec<Closed>,
    lock: Arc<Option<Lock>>,
}

impl Writer {
    /// Opens `host`'s part of the trace `folder`, which is created if need be, and locks it.
    pub fn create(folder: impl AsRef<Path>, host: &str) -> Result<Self, Error> {
        let trace = folder.as_ref();
        let folder = trace.join(layout::host_folder(host));
        create_folder(&folder).map_err(|cause| Error::write(trace, cause))?;
        let as_we_are = AtFlags::EACCESS;
        rustix::fs::accessat(CWD, &folder, Access::WRITE_OK, as_we_are)
            .map_err(|cause| Error::write(trace, cause.into()))?;
        Self::create_unchecked(trace, host)
    }

    /// The same for a caller that goes on while the disk is full or read-only, which the writes
    /// will tell. A folder that cannot be made yet is not locked.
    pub fn create_unchecked(trace: &Path, host: &str) -> Result<Self, Error> {
        let folder = trace.join(layout::host_folder(host));
        let lock = create_folder(&folder).ok().map(|()| Lock::take(&folder));
        let lock = lock.transpose()?;
        let segments = layout::segments_in(&folder).unwrap_or_default();
        let newest = segments.iter().map(|it| Series::of(it)).max();
        Ok(Self {
            folder,
            host: host.to_owned(),
            next: new_series(newest.unwrap_or_default().0),
            rows: Rows::default(),
            partial: None,
            closed: Vec::new(),
            lock: lock.into(),
        })
    }

    pub fn push(&mut self, event: &Event) -> Result<(), Error> {
        self.rows.push(event);
        if self.rows.is_full() {
            self.write_rows().map_err(|cause| self.fail(cause))?;
        }
        Ok(())
    }

    /// Makes everything pushed so far durable and visible, and returns the new segments.
    pub fn seal(&mut self) -> Result<Vec<PathBuf>, Error> {
        self.publish().map_err(|cause| self.fail(cause))
    }

    pub fn finish(mut self) -> Result<(), Error> {
        self.seal().map(drop)
    }

    /// The series that the next segments belong to. Those of one series are merged into one file.
    pub fn series(&self) -> Series {
        self.next.series
    }

    /// Begins a new series.
    pub fn rotate(&mut self) {
        self.next = new_series(self.next.series.0);
    }

    /// A handle for tidying this host's folder from another thread. It shares the lock.
    pub fn maintenance(&self) -> Maintenance {
        Maintenance::new(self.folder.clone(), self.lock.clone())
    }

    fn write_rows(&mut self) -> io::Result<()> {
        let rows = &self.rows;
        for order in rows.order().chunk_by(|&a, &b| rows.day(a) == rows.day(b)) {
            let day = rows.day(order[0]);
            let ended = (self.partial)
                .take_if(|(of, partial)| *of != day || partial.bytes() >= SEGMENT_BYTES);
            if let Some((_, partial)) = ended {
                self.closed.push(partial.close()?);
            }
            let (_, partial) = match &mut self.partial {
                Some(open) => open,
                none => none.insert((
                    day,
                    PartialSegment::create(&self.folder.join(day.folder()), &self.host)?,
                )),
            };
            partial.write(rows, order)?;
        }
        self.rows.clear();
        Ok(())
    }

    fn publish(&mut self) -> io::Result<Vec<PathBuf>> {
        self.write_rows()?;
        if let Some((_, partial)) = self.partial.take() {
            self.closed.push(partial.close()?);
        }
        let publish = |closed: Closed| {
            let name = self.next.to_string();
            self.next.first += 1;
            self.next.last += 1;
            closed.publish(name)
        };
        mem::take(&mut self.closed)
            .into_iter()
            .map(publish)
            .collect()
    }

    fn fail(&mut self, cause: io::Error) -> Error {
        self.rows.clear();
        self.partial = None;
        self.closed.clear();
        Error::write(&self.folder, cause)
    }
}

fn new_series(after: u64) -> Span {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    Span {
        series: Series((now.as_nanos() as u64).max(after.saturating_add(1))),
        first: 0,
        last: 0,
    }
}
