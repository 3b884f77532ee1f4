//! Puts any number of events in order of host and time. Ties stay as they came.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::path::Path;

use engine::Name;
use engine::event::{Comm, Event, Flags, Op};
use serde::{Deserialize, Serialize};

use super::Error;
use super::spool::{Run, Spool};

const BATCH_BYTES: usize = 48 << 20;

pub(super) struct Sorter {
    batch: Vec<(usize, Event)>,
    room: usize,
    batch_bytes: usize,
    spool: Spool,
    runs: Vec<Run>,
}

impl Sorter {
    pub fn new(scratch: &Path) -> Result<Self, Error> {
        Self::with_batch(scratch, BATCH_BYTES)
    }

    fn with_batch(scratch: &Path, batch_bytes: usize) -> Result<Self, Error> {
        Ok(Self {
            batch: Vec::new(),
            room: batch_bytes,
            batch_bytes,
            spool: Spool::new(scratch)?,
            runs: Vec::new(),
        })
    }

    pub fn push(&mut self, host: usize, event: Event) -> Result<(), Error> {
        let bytes = size_of::<Event>() + event.path.as_bytes().len();
        self.room = self.room.saturating_sub(bytes);
        self.batch.push((host, event));
        if self.room == 0 { self.spill() } else { Ok(()) }
    }

    fn sort(&mut self) {
        (self.batch).sort_by_key(|(host, event)| (*host, event.time_ns));
    }

    fn spill(&mut self) -> Result<(), Error> {
        self.sort();
        let start = self.spool.position();
        for (host, event) in self.batch.drain(..) {
            self.spool.push(&Row::new(host, &event))?;
        }
        self.runs.push(Run::new(start..self.spool.position()));
        self.room = self.batch_bytes;
        Ok(())
    }

    pub fn drain(
        mut self,
        mut take: impl FnMut(usize, Event) -> Result<(), Error>,
    ) -> Result<(), Error> {
        if self.runs.is_empty() {
            self.sort();
            return (self.batch.into_iter()).try_for_each(|(host, event)| take(host, event));
        }
        self.spill()?;
        let file = self.spool.finish()?;
        let (mut heads, count) = (BinaryHeap::new(), self.runs.len());
        let mut next = |run: usize| {
            let row = self.runs[run].next::<Row>(&file)?;
            Ok::<_, Error>(row.map(|row| Reverse((row.host, row.time_ns, run, row))))
        };
        for run in 0..count {
            heads.extend(next(run)?);
        }
        while let Some(Reverse((host, _, run, row))) = heads.pop() {
            take(host, row.into_event())?;
            heads.extend(next(run)?);
        }
        Ok(())
    }
}

/// An [`Event`] in the scratch file.
#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Row {
    host: usize,
    time_ns: i64,
    op: usize,
    ids: [u32; 4],
    comm: Vec<u8>,
    path: Vec<u8>,
    amounts: [u64; 3],
    size: Option<u64>,
    mtime_ns: Option<i64>,
    inode: Option<u64>,
    errno: i32,
    flags: u16,
}

impl Row {
    fn new(host: usize, event: &Event) -> Self {
        Self {
            host,
            time_ns: event.time_ns,
            op: Op::ALL.iter().take_while(|&&op| op != event.op).count(),
            ids: [event.pid, event.tid, event.ppid, event.uid],
            comm: event.comm.as_bytes().into(),
            path: event.path.as_bytes().into(),
            amounts: [event.offset, event.length, event.latency_ns],
            size: event.size,
            mtime_ns: event.mtime_ns,
            inode: event.inode,
            errno: event.errno,
            flags: event.flags.bits(),
        }
    }

    fn into_event(self) -> Event {
        let [pid, tid, ppid, uid] = self.ids;
        let [offset, length, latency_ns] = self.amounts;
        Event {
            keys: Default::default(),
            root_length: None,
            time_ns: self.time_ns,
            op: Op::ALL[self.op],
            pid,
            tid,
            ppid,
            uid,
            comm: Comm::new(&self.comm),
            path: Name::new(&self.path),
            offset,
            length,
            size: self.size,
            mtime_ns: self.mtime_ns,
            inode: self.inode,
            latency_ns,
            errno: self.errno,
            flags: Flags::from_bits_retain(self.flags),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spilling_to_disk_changes_neither_the_events_nor_their_order() {
        let mut random = fastrand::Rng::with_seed(4);
        let event = |pid: u32| {
            let event = Event {
                time_ns: random.i64(0..50),
                op: Op::ALL[random.usize(..Op::ALL.len())],
                pid,
                tid: random.u32(..),
                comm: Comm::new(b"cc"),
                path: Name::new(&vec![0xff; if pid == 7 { 70_000 } else { 30 }]),
                length: random.u64(..),
                size: random.bool().then_some(9),
                inode: Some(12),
                flags: Flags::CREATED,
                ..Event::default()
            };
            (random.usize(..3), event)
        };
        let mut events: Vec<_> = (0..3000).map(event).collect();
        let mut sorter = Sorter::with_batch(&std::env::temp_dir(), 60_000).unwrap();
        for (host, event) in events.clone() {
            sorter.push(host, event).unwrap();
        }
        assert!(sorter.runs.len() > 3);
        let mut sorted = Vec::new();
        let keep = |host, event| {
            sorted.push((host, event));
            Ok(())
        };
        sorter.drain(keep).unwrap();
        events.sort_by_key(|(host, event)| (*host, event.time_ns));
        assert_eq!(sorted, events);
    }
}
