//! The calls of many files in one order, with no child before its spawn.
//!
//! Times decide where the files share a clock. Where they do not, or on a tie, a child goes
//! before the rest of its parent, which is how shells and make run things.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;

use foldhash::{HashMap, HashSet};

use super::call::{Action, Call};
use super::log::Log;
use crate::import::Error;
use crate::import::spool::Run;
use crate::import::text::{Clock, DAY, midnight_before};

pub(super) struct LogFile {
    pub log: Log,
    /// The same for the files of one run of strace.
    pub session: usize,
    /// Of the lines that give none.
    pub pid: u32,
    /// The position of the first spawn that made each task.
    pub births: HashMap<u32, usize>,
}

impl LogFile {
    pub fn index_births(&mut self) {
        let spawns = self.log.spawns.iter().enumerate().rev();
        self.births = spawns
            .filter_map(|(at, spawn)| Some((spawn.child?, at)))
            .collect();
    }
}

struct Cursor<'a> {
    log_file: &'a LogFile,
    run: Run,
    next: Option<Call>,
    /// With times of day, the midnight that they count from; with no shared clock, the time of
    /// the call before.
    base: i64,
}

struct Merge<'a> {
    spool: &'a File,
    cursors: Vec<Cursor<'a>>,
    /// By time, then the latest cursor first.
    ready: BinaryHeap<(Reverse<i64>, usize)>,
}

/// Calls `act` with each call, whose time is now on one timeline for all.
pub(super) fn in_order(
    spool: &File,
    log_files: &[LogFile],
    mut act: impl FnMut(&LogFile, Call) -> Result<(), Error>,
) -> Result<(), Error> {
    let (roots, mut unspawned) = split_roots(log_files);
    let mut merge = Merge {
        spool,
        cursors: Vec::new(),
        ready: BinaryHeap::new(),
    };
    let start_of_day = first_time_of_day(&roots);
    for root in roots.iter().rev() {
        merge.start(root, start_of_day)?;
    }
    let mut now = 0_i64;
    loop {
        while let Some((_, at)) = merge.ready.pop() {
            let cursor = &mut merge.cursors[at];
            let (log_file, Some(mut call)) = (cursor.log_file, cursor.next.take()) else {
                continue;
            };
            now = match log_file.log.clock {
                Clock::Epoch | Clock::Day => call.time.saturating_add(cursor.base),
                Clock::None | Clock::Relative => {
                    now.saturating_add(call.time - std::mem::replace(&mut cursor.base, call.time))
                }
            };
            call.time = now.max(0);
            merge.load(at)?;
            if let Action::Spawn(spawn) = call.action
                && let Some(pid) = log_file.log.spawns[spawn].child
                && let Some(child) = unspawned.remove(&(log_file.session, pid))
            {
                merge.start(child, now)?;
            }
            act(log_file, call)?;
        }
        // Pids that were used twice can make a file its own ancestor.
        let Some(orphan) = unspawned
            .keys()
            .min()
            .copied()
            .and_then(|key| unspawned.remove(&key))
        else {
            return Ok(());
        };
        merge.start(orphan, start_of_day)?;
    }
}

type Unspawned<'a> = HashMap<(usize, u32), &'a LogFile>;

/// The files that start by themselves, and those that wait for a call in another.
fn split_roots(log_files: &[LogFile]) -> (Vec<&LogFile>, Unspawned<'_>) {
    let mut children = HashSet::default();
    for log_file in log_files {
        let spawned = log_file.births.keys().copied();
        children.extend(
            spawned
                .filter(|&pid| pid != log_file.pid)
                .map(|pid| (log_file.session, pid)),
        );
    }
    let (mut roots, mut unspawned) = (Vec::new(), Unspawned::default());
    for log_file in log_files {
        if children.remove(&(log_file.session, log_file.pid)) {
            unspawned.insert((log_file.session, log_file.pid), log_file);
        } else {
            roots.push(log_file);
        }
    }
    (roots, unspawned)
}

/// Of the files' first times of day, the one after the longest pause: 23:59 comes before 00:01.
fn first_time_of_day(roots: &[&LogFile]) -> i64 {
    let daily = roots.iter().filter(|root| root.log.clock == Clock::Day);
    let mut starts: Vec<i64> = daily.map(|root| root.log.first_time).collect();
    starts.sort_unstable();
    let before = starts
        .last()
        .map(|last| last - DAY)
        .into_iter()
        .chain(starts.iter().copied());
    let pauses = starts
        .iter()
        .zip(before)
        .map(|(&start, before)| (start - before, start));
    pauses.max().map_or(0, |(_, start)| start)
}

impl<'a> Merge<'a> {
    fn start(&mut self, log_file: &'a LogFile, earliest: i64) -> Result<(), Error> {
        self.cursors.push(Cursor {
            log_file,
            run: Run::new(log_file.log.calls.clone()),
            next: None,
            base: match log_file.log.clock {
                Clock::Day => midnight_before(log_file.log.first_time, earliest),
                _ => 0,
            },
        });
        self.load(self.cursors.len() - 1)
    }

    fn load(&mut self, at: usize) -> Result<(), Error> {
        let cursor = &mut self.cursors[at];
        cursor.next = cursor.run.next(self.spool)?;
        match (&cursor.next, cursor.log_file.log.clock) {
            (None, _) => cursor.run = Run::new(0..0),
            (Some(call), Clock::Epoch | Clock::Day) => self
                .ready
                .push((Reverse(call.time.saturating_add(cursor.base)), at)),
            (Some(_), _) => self.ready.push((Reverse(0), at)),
        }
        Ok(())
    }
}
