//! Whose reads count as the stream's: the peer's and its descendants'.

use std::time::{Duration, Instant};

use engine::event::{Event, Op};
use engine::tuning::runtime::READER_SEARCH;
use fetch::Peer;
use foldhash::{HashMap, HashSet};
use procfs::process::{Process, all_processes};

/// Ancestors that are looked up for one process, and processes that are remembered as looked up.
const GENERATIONS: usize = 64;
const MAX_LOOKED_UP: usize = 4096;

pub struct Readers {
    peer: Peer,
    pids: HashSet<u32>,
    /// Processes whose descent has been looked up.
    looked_up: HashSet<u32>,
    /// The reader of the latest hinted read.
    pub latest: u32,
    /// What the kernel had counted at the start, and what events have accounted for since.
    explained_bytes: Option<u64>,
    next_search: Instant,
    interval: Duration,
}

impl Readers {
    pub fn new(peer: Peer) -> Self {
        Self {
            pids: [peer.pid].into_iter().collect(),
            looked_up: HashSet::default(),
            latest: peer.pid,
            peer,
            explained_bytes: None,
            next_search: Instant::now(),
            interval: READER_SEARCH[0],
        }
    }

    pub fn peer(&self) -> u32 {
        self.peer.pid
    }

    /// Takes any event.
    pub fn observe(&mut self, event: &Event) {
        if event.op == Op::Exit {
            self.pids.remove(&event.pid);
            self.looked_up.remove(&event.pid);
        } else if self.pids.contains(&event.ppid) {
            self.pids.insert(event.pid);
        }
        if event.op == Op::Read && self.pids.contains(&event.pid) {
            self.explain(event.length);
        }
    }

    pub fn is_reader(&mut self, event: &Event) -> bool {
        // A narrowed probe does not report the forks of processes that have read nothing yet.
        if !self.pids.contains(&event.pid) && self.looked_up.insert(event.pid) {
            let parent = |&pid: &u32| Some(Process::new(pid as i32).ok()?.stat().ok()?.ppid as u32);
            let mut ancestors = std::iter::successors(Some(event.ppid), parent).take(GENERATIONS);
            if ancestors.any(|pid| self.pids.contains(&pid)) {
                self.pids.extend([event.ppid, event.pid]);
            }
            if self.looked_up.len() > MAX_LOOKED_UP {
                self.looked_up.clear();
            }
        }
        self.pids.contains(&event.pid) && self.peer.may_watch(event.uid)
    }

    pub fn explain(&mut self, bytes: u64) {
        self.explained_bytes = self.explained_bytes.map(|sum| sum.saturating_add(bytes));
    }

    /// Takes all that has been read by the next [`Self::unexplained_bytes`] as explained.
    pub fn explain_all(&mut self) {
        self.explained_bytes = None;
    }

    /// What the readers have read that the probe has not reported.
    pub fn unexplained_bytes(&mut self, now: Instant) -> u64 {
        if now >= self.next_search {
            self.search();
            self.next_search = now + self.interval;
            self.interval = (self.interval * 2).min(READER_SEARCH[1]);
        }
        let counted = self.counted_bytes();
        counted.saturating_sub(*self.explained_bytes.get_or_insert(counted))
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
