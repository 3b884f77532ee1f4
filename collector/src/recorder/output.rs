//! A trace writer that pauses instead of failing, and accounts for every event that it loses.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use engine::event::{Event, Op};
use store::trace::{self, Writer};

use super::Error;
use super::progress::Counters;
use super::queue::weight;

/// Resuming with less room than this would only pause again.
const ROOM_BYTES: u64 = 1 << 20;

/// What has been given to the writer since its last seal, and goes if it fails.
#[derive(Default)]
struct Unsealed {
    rows: u64,
    /// Rows other than `lost` rows, and the events that all of them account for.
    ordinary: u64,
    weight: u64,
}

pub(super) struct Output {
    pub writer: Writer,
    folder: PathBuf,
    counters: Arc<Counters>,
    unsealed: Unsealed,
    /// Lost events that have no row in the trace yet.
    unreported_lost: u64,
    latest_ns: Option<i64>,
    /// Why nothing has been written since, and whether the next seal is to try regardless of room.
    failure: Option<trace::Error>,
    retrying: bool,
}

impl Output {
    pub fn new(writer: Writer, folder: &Path, counters: Arc<Counters>) -> Self {
        Self {
            writer,
            folder: folder.to_owned(),
            counters,
            unsealed: Unsealed::default(),
            unreported_lost: 0,
            latest_ns: None,
            failure: None,
            retrying: false,
        }
    }

    pub fn is_paused(&self) -> bool {
        self.failure.is_some()
    }

    pub fn push(&mut self, row: &Event) {
        self.latest_ns = self.latest_ns.max(Some(row.time_ns));
        self.unsealed.rows += 1;
        self.unsealed.ordinary += u64::from(row.op != Op::Lost);
        self.unsealed.weight += weight(row);
        if self.is_paused() && !self.retrying {
            self.discard();
        } else if let Err(error) = self.writer.push(row) {
            self.pause(error);
        }
    }

    /// Notes events that were lost before they got here.
    pub fn lose(&mut self, events: u64) {
        self.unreported_lost += events;
        self.counters.lost.fetch_add(events, Relaxed);
    }

    /// Lets a paused writer try once more, however little room there is.
    pub fn try_again(&mut self) {
        self.retrying = true;
    }

    /// Returns the new segments, which are none while recording is paused.
    pub fn seal(&mut self) -> Vec<PathBuf> {
        self.retrying |= self.is_paused() && self.has_room();
        if self.unreported_lost > 0 {
            let length = std::mem::take(&mut self.unreported_lost);
            let time_ns = self.latest_ns.unwrap_or_else(now_ns);
            self.push(&Event {
                time_ns,
                op: Op::Lost,
                length,
                ..Event::default()
            });
        }
        let segments = self
            .writer
            .seal()
            .map_err(|error| self.pause(error))
            .unwrap_or_default();
        self.retrying = false;
        let sealed = std::mem::take(&mut self.unsealed);
        self.counters.rows.fetch_add(sealed.rows, Relaxed);
        if !segments.is_empty() && self.failure.take().is_some() {
            self.counters.paused.store(false, Relaxed);
            log::info!(
                "recording resumed; {} events were lost meanwhile",
                sealed.weight
            );
        }
        segments
    }

    pub fn finish(self) -> Result<(), Error> {
        let lost = self.unreported_lost;
        self.failure
            .map_or(Ok(()), |cause| Err(Error::Unwritten { lost, cause }))
    }

    fn pause(&mut self, error: trace::Error) {
        if !self.counters.paused.swap(true, Relaxed) {
            log::warn!("recording paused: {error}; it resumes when there is room");
        }
        (self.failure, self.retrying) = (Some(error), false);
        self.discard();
    }

    fn discard(&mut self) {
        let gone = std::mem::take(&mut self.unsealed);
        self.unreported_lost += gone.weight;
        self.counters.lost.fetch_add(gone.ordinary, Relaxed);
    }

    fn has_room(&self) -> bool {
        // Where the answer is unknown, trying gives it.
        rustix::fs::statvfs(&self.folder).map_or(true, |disk| {
            let enough = (ROOM_BYTES / disk.f_frsize.max(1)).min(disk.f_blocks / 8);
            disk.f_bavail >= enough
        })
    }
}

pub(super) fn now_ns() -> i64 {
    let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
    now.as_nanos() as i64
}
