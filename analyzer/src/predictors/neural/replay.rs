//! Proposes what an earlier run did next, and stays with that run across files that differ.

use std::num::NonZeroU32;

use super::features::Features;
use super::followers::Confidence;
use super::process::{Opened, Process};
use super::source::CandidateSource;
use super::tracker::{Position, Tracker};
use crate::predictors::Key;

const CAPACITY: usize = 1 << 21;
/// How many files of the earlier run may be missing from this one.
const REACH: usize = 48;
/// How many other files in a row each tracker allows before it looks for another run.
const MAX_MISMATCHES: [u8; 2] = [0, 6];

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

    pub fn propose(&self, process: &Process, opened: &Opened, features: &mut Features) {
        for (nth, tracker) in process.trackers.iter().enumerate() {
            let ahead = || self.after(tracker).map(|(_, file)| file);
            let candidates = [
                (
                    ahead().next(),
                    if tracker.mismatches == 0 { 0.7 } else { 0.2 },
                ),
                (ahead().nth(tracker.mismatches.max(1).into()), 0.1),
                (
                    ahead().find(|&file| opened.by(process, file).is_none()),
                    0.3,
                ),
            ];
            let length = (tracker.matches + 1).ilog2().min(7);
            let class = u64::from(length) | u64::from(tracker.mismatches.min(3)) << 3;
            for (kind, (file, prior)) in candidates.into_iter().enumerate() {
                if let Some(file) = file {
                    features.propose(
                        CandidateSource::Replay(3 * nth + kind),
                        file,
                        Confidence { class, prior },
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
        for (tracker, max_mismatches) in trackers.iter_mut().zip(MAX_MISMATCHES) {
            let reach = if max_mismatches == 0 { 1 } else { REACH };
            let found = (self.after(tracker).take(reach).enumerate())
                .find(|(_, (at, other))| *other == file && at.index() != newest);
            if let Some((skipped, (at, _))) = found {
                let matches = if skipped == 0 {
                    tracker.matches.min(1000) + 1
                } else {
                    0
                };
                *tracker = Tracker {
                    matched: Some(at),
                    matches,
                    mismatches: 0,
                };
                continue;
            }
            (tracker.matches, tracker.mismatches) = (0, tracker.mismatches.saturating_add(1));
            if (tracker.mismatches > max_mismatches || tracker.matched.is_none())
                && let Some(at) = anchor()
            {
                (tracker.matched, tracker.mismatches) = (Some(at), 0);
            }
        }
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&self.entries[..])
    }
}
