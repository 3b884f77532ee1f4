//! Writing one host's events into a trace.

use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};
use std::{io, mem};

use super::draft::{Closed, Draft, create_folder};
use super::encode::Rows;
use super::layout::{self, Day, Span};
use super::{Error, Event};

/// Where a segment ends if nothing else has ended it.
const SEGMENT_BYTES: u64 = 64 << 20;
/// A writer that was killed a moment ago holds its lock until the kernel has cleared it away.
const LOCK_PATIENCE: Duration = Duration::from_secs(1);

/// The right to change one host's folder.
struct Lock(File);

impl Lock {
    fn take(folder: &Path) -> Result<Self, Error> {
        let file = File::open(folder).map_err(|cause| Error::write(folder, cause))?;
        let start = Instant::now();
        loop {
            match file.try_lock() {
                Ok(()) => return Ok(Self(file)),
                Err(TryLockError::Error(cause)) => return Err(Error::write(folder, cause)),
                Err(_) if start.elapsed() > LOCK_PATIENCE => {
                    return Err(Error::Busy(folder.to_owned()));
                }
                Err(_) => std::thread::sleep(Duration::from_millis(20)),
            }
        }
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        // Closing is not enough while a child that has yet to exec shares the descriptor.
        let _closed_anyway = self.0.unlock();
    }
}

/// Adds events to a trace. They may come in any order, though time order reads back cheapest.
///
/// Nothing is visible until [`Self::seal`] or [`Self::finish`]. A writer that fails or is dropped
/// takes back everything that it was given since the last seal.
pub struct Writer {
    folder: PathBuf,
    host: String,
    next: Span,
    rows: Rows,
    draft: Option<(Day, Draft)>,
    closed: Vec<Closed>,
    _lock: Lock,
}

impl Writer {
    /// Opens `host`'s part of the trace `folder`, which is created if need be, and locks it.
    pub fn create(folder: impl AsRef<Path>, host: &str) -> Result<Self, Error> {
        let trace = folder.as_ref();
        let folder = trace.join(layout::host_folder(host));
        create_folder(&folder).map_err(|cause| Error::write(trace, cause))?;
        let lock = Lock::take(&folder)?;
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Ok(Self {
            folder,
            host: host.to_owned(),
            next: Span {
                writer: now.as_nanos() as u64,
                first: 0,
                last: 0,
            },
            rows: Rows::default(),
            draft: None,
            closed: Vec::new(),
            _lock: lock,
        })
    }

    pub fn push(&mut self, event: &Event) -> Result<(), Error> {
        self.rows.push(event);
        if self.rows.is_full() {
            self.write_rows().map_err(|cause| self.fail(cause))?;
        }
        Ok(())
    }

    /// Makes everything pushed so far durable and visible.
    pub fn seal(&mut self) -> Result<(), Error> {
        self.publish().map_err(|cause| self.fail(cause))
    }

    pub fn finish(mut self) -> Result<(), Error> {
        self.seal()
    }

    fn write_rows(&mut self) -> io::Result<()> {
        let rows = &self.rows;
        for order in rows.order().chunk_by(|&a, &b| rows.day(a) == rows.day(b)) {
            let day = rows.day(order[0]);
            let ended =
                (self.draft).take_if(|(of, draft)| *of != day || draft.bytes() >= SEGMENT_BYTES);
            if let Some((_, draft)) = ended {
                self.closed.push(draft.close()?);
            }
            let (_, draft) = match &mut self.draft {
                Some(open) => open,
                none => none.insert((
                    day,
                    Draft::create(&self.folder.join(day.folder()), &self.host)?,
                )),
            };
            draft.write(rows, order)?;
        }
        self.rows.clear();
        Ok(())
    }

    fn publish(&mut self) -> io::Result<()> {
        self.write_rows()?;
        if let Some((_, draft)) = self.draft.take() {
            self.closed.push(draft.close()?);
        }
        for closed in mem::take(&mut self.closed) {
            let name = self.next.to_string();
            self.next.first += 1;
            self.next.last += 1;
            closed.publish(name)?;
        }
        Ok(())
    }

    fn fail(&mut self, cause: io::Error) -> Error {
        self.rows.clear();
        self.draft = None;
        self.closed.clear();
        Error::write(&self.folder, cause)
    }
}
