//! Whose reads count as the stream's: the peer's and its descendants'.

use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use procfs::process::{Process, all_processes};
use store::trace::{Event, Op};

use super::peer::Peer;

/// The time between searches for descendants that no event has shown. It doubles up to the second.
const SEARCHES: [Duration; 2] = [Duration::from_millis(10), Duration::from_secs(2)];

pub struct Readers {
    peer: Peer,
    pids: HashSet<u32>,
    /// The reader of the latest hinted read.
    pub latest: u32,
    /// What the kernel had counted at the start, and what events have accounted for since.
    explained_bytes: u64,
    next_search: Instant,
    interval: Duration,
}

impl Readers {
    pub fn new(peer: Peer) -> Self {
        let mut readers = Self {
            pids: [peer.pid].into_iter().collect(),
            latest: peer.pid,
            peer,
            explained_bytes: 0,
            next_search: Instant::now() + SEARCHES[0],
            interval: SEARCHES[0],
        };
        readers.search();
        readers.explained_bytes = readers.counted_bytes();
        readers
    }

    pub fn peer(&self) -> u32 {
        self.peer.pid
    }

    /// Takes any event, and returns whether it is a reader's.
    pub fn observe(&mut self, event: &Event) -> bool {
        if event.op == Op::Exit {
            self.pids.remove(&event.pid);
        } else if self.pids.contains(&event.ppid) {
            self.pids.insert(event.pid);
        }
        let is_reader = self.pids.contains(&event.pid) && self.peer.may_watch(event.uid);
        if is_reader && event.op == Op::Read {
            self.explain(event.length);
        }
        is_reader
    }

    pub fn explain(&mut self, bytes: u64) {
        self.explained_bytes = self.explained_bytes.saturating_add(bytes);
    }

    /// What the readers have read out of the probe's sight.
    pub fn unexplained_bytes(&mut self, now: Instant) -> u64 {
        if now >= self.next_search {
            self.search();
            self.interval = (self.interval * 2).min(SEARCHES[1]);
            self.next_search = now + self.interval;
        }
        self.counted_bytes().saturating_sub(self.explained_bytes)
    }

    /// A parent's count takes in those of its children as they end.
    fn counted_bytes(&mut self) -> u64 {
        let mut bytes = 0;
        self.pids.retain(|&pid| {
            let Ok(process) = Process::new(pid as i32) else {
                return false;
            };
            let count = process.io().map_or(0, |io| io.rchar);
            if process.uid().is_ok_and(|uid| self.peer.may_watch(uid)) {
                bytes += count;
            }
            true
        });
        bytes
    }

    fn search(&mut self) {
        let mut children: HashMap<u32, Vec<u32>> = HashMap::default();
        let processes = all_processes().into_iter().flatten().flatten();
        for stat in processes.filter_map(|process| process.stat().ok()) {
            children
                .entry(stat.ppid as u32)
                .or_default()
                .push(stat.pid as u32);
        }
        let mut parents = vec![self.peer.pid];
        while let Some(parent) = parents.pop() {
            self.pids.insert(parent);
            parents.extend(children.remove(&parent).into_iter().flatten());
        }
    }
}
