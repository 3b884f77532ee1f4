//! Witnesses that follow an earlier run, and stay with it across files that differ.

use std::num::NonZeroU32;

use super::ballot::{Ballot, Witness};
use super::followers::Standing;
use super::process::{Opened, Process};
use crate::predictors::Key;

const CAPACITY: usize = 1 << 21;
/// How many files of the earlier run may be missing from this one.
const REACH: usize = 48;
/// How many strange files in a row each tracker sits out before it looks for another run.
const PATIENCE: [u8; 2] = [0, 6];
/// The next file, the one after it, and the next that this process has yet to open.
pub(super) const VOTES: usize = 3 * PATIENCE.len();

/// A place in the [`Log`], counted from 1. Once overwritten it only gives poor candidates.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Position(NonZeroU32);

impl Position {
    fn index(self) -> usize {
        self.0.get() as usize - 1
    }
}

/// Where in an earlier run this one seems to be.
#[derive(Clone, Copy, Default)]
pub(super) struct Tracker {
    matched: Option<Position>,
    /// Files in a row that agreed, or that did not.
    agreed: u32,
    strayed: u8,
}

/// A ring of the latest references, each linked to the next of its own process.
#[derive(Default)]
pub(super) struct Log {
    entries: Vec<(Key, Option<Position>)>,
    next: usize,
}

impl Log {
    /// Adds `file` after a process's `latest` entry, and moves that on.
    pub fn append(&mut self, latest: &mut Option<Position>, file: Key) {
        let position = NonZeroU32::new(self.next as u32 + 1).map(Position);
        if let Some(latest) = std::mem::replace(latest, position) {
            self.entries[latest.index()].1 = position;
        }
        match self.entries.get_mut(self.next) {
            Some(oldest) => *oldest = (file, None),
            None => self.entries.push((file, None)),
        }
        self.next = (self.next + 1) % CAPACITY;
    }

    fn after(&self, tracker: &Tracker) -> impl Iterator<Item = (Position, Key)> {
        let next = |at: &Position| self.entries[at.index()].1;
        std::iter::successors(tracker.matched, next)
            .skip(1)
            .take(REACH)
            .map(|at| (at, self.entries[at.index()].0))
    }

    pub fn vote(&self, process: &Process, opened: &Opened, ballot: &mut Ballot) {
        for (nth, tracker) in process.trackers.iter().enumerate() {
            let ahead = || self.after(tracker).map(|(_, file)| file);
            let candidates = [
                (ahead().next(), if tracker.strayed == 0 { 0.7 } else { 0.2 }),
                (ahead().nth(tracker.strayed.max(1).into()), 0.1),
                (
                    ahead().find(|&file| opened.by(process, file).is_none()),
                    0.3,
                ),
            ];
            let length = (tracker.agreed + 1).ilog2().min(7);
            let class = u64::from(length) | u64::from(tracker.strayed.min(3)) << 3;
            for (kind, (file, prior)) in candidates.into_iter().enumerate() {
                if let Some(file) = file {
                    ballot.vote(
                        Witness::Replay(3 * nth + kind),
                        file,
                        Standing { class, prior },
                    );
                }
            }
        }
    }

    /// Moves the trackers past `file`. One that is lost goes to the `anchor`.
    pub fn follow(
        &self,
        trackers: &mut [Tracker; 2],
        file: Key,
        anchor: impl Fn() -> Option<Position>,
    ) {
        let newest = (self.next + CAPACITY - 1) % CAPACITY;
        for (tracker, patience) in trackers.iter_mut().zip(PATIENCE) {
            let reach = if patience == 0 { 1 } else { REACH };
            let found = (self.after(tracker).take(reach).enumerate())
                .find(|(_, (at, other))| *other == file && at.index() != newest);
            if let Some((skipped, (at, _))) = found {
                let agreed = if skipped == 0 {
                    tracker.agreed.min(1000) + 1
                } else {
                    0
                };
                *tracker = Tracker {
                    matched: Some(at),
                    agreed,
                    strayed: 0,
                };
                continue;
            }
            (tracker.agreed, tracker.strayed) = (0, tracker.strayed.saturating_add(1));
            if (tracker.strayed > patience || tracker.matched.is_none())
                && let Some(at) = anchor()
            {
                (tracker.matched, tracker.strayed) = (Some(at), 0);
            }
        }
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&self.entries[..])
    }
}
