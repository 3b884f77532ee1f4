//! Where in the list the reader is, going by what it reads.
//!
//! A front is a place at which reading advances. A read near a front moves it; one far from all
//! of them starts another, which has to earn its trust. So a reader may skip, go back, or work
//! through several parts of the list at once.

#[cfg(test)]
mod tests;

use std::ops::Range;

use engine::Name;

use super::list::{Hint, List, Position, length};

/// A read belongs to a front within this many hints of it, and this many bytes within a hint.
pub const REACH: u64 = 64;
const REACH_BYTES: u64 = 16 << 20;
/// A hint weighs this many bytes more than its own, for the request that it takes.
const HINT_BYTES: u64 = 64 << 10;
/// One skipped stretch weighs at most this much, so that the evidence soon outweighs it.
const HEAVIEST_SKIP: u64 = 2 << 20;
/// The weight of reading after which a front gets the whole horizon.
const TRUSTED: f64 = (16 * HINT_BYTES) as f64;
const DECAY: f64 = 63.0 / 64.0;
const MOST_FRONTS: usize = 16;
/// A front ends when this many reads in a row have gone to others.
const PATIENCE: u64 = 512;
/// How many hints the searches far from the fronts may look at, for each batch of events.
const SEARCH: usize = 1 << 18;

#[derive(Clone, Debug)]
pub struct Front {
    pub at: Position,
    /// The recent weight of what was read here, and of what the front moved over.
    read: f64,
    passed: f64,
    /// The value of `Follower::matches` when it was last read at.
    seen: u64,
}

impl Front {
    fn trusted(at: Position) -> Self {
        Self {
            at,
            read: TRUSTED,
            passed: TRUSTED,
            seen: 0,
        }
    }

    /// The chance that what lies ahead will be read.
    pub fn probability(&self) -> f32 {
        (self.read / self.passed).min(1.0) as f32
    }

    /// The share of the horizon that it has earned.
    pub fn trust(&self) -> f64 {
        (self.read / TRUSTED).min(1.0) * f64::from(self.probability())
    }

    /// Roughly the bytes between here and a read at `offset` of hint `number`, if that is near.
    fn distance(&self, list: &List, number: u64, offset: u64) -> Option<u64> {
        let hint = list.get(number)?;
        let into = offset.saturating_sub(hint.range.start);
        if number == self.at.hint {
            let distance = offset
                .max(hint.range.start)
                .abs_diff(hint.from(self.at.offset).start);
            return (distance <= REACH_BYTES).then_some(distance);
        }
        let apart = number.abs_diff(self.at.hint) * HINT_BYTES;
        match number > self.at.hint {
            true => (into <= REACH_BYTES).then_some(apart + into),
            false => Some(2 * apart + into.abs_diff(hint.read).min(REACH_BYTES)),
        }
    }

    /// Takes in that `bytes` of hint `number` were read.
    fn advance(&mut self, list: &mut List, number: u64, bytes: Range<u64>) {
        let start = Position {
            hint: number,
            offset: bytes.start,
        };
        let skipped = self.weight_before(list, start);
        let Some(hint) = list.get_mut(number) else {
            return;
        };
        let weight = (length(&bytes) + if hint.read == 0 { HINT_BYTES } else { 0 }) as f64;
        hint.read = hint.read.saturating_add(length(&bytes));
        let end = match bytes.end >= hint.range.end {
            true => Position::start_of(number + 1),
            false => Position {
                hint: number,
                offset: bytes.end,
            },
        };
        let passed = if end > self.at {
            weight + skipped as f64
        } else {
            0.0
        };
        self.read = self.read * DECAY + weight;
        self.passed = self.passed * DECAY + passed;
        self.at = self.at.max(end);
    }

    /// The weight of what lies unread between here and `end`.
    fn weight_before(&self, list: &List, end: Position) -> u64 {
        let weight = |number| {
            let hint = list.get(number).filter(|hint| !hint.is_done())?;
            let rest = hint.from(if number == self.at.hint {
                self.at.offset
            } else {
                0
            });
            let bytes = match number == end.hint {
                true => end.offset.saturating_sub(rest.start),
                false => HINT_BYTES.saturating_add(if hint.is_sized() { length(&rest) } else { 0 }),
            };
            Some(bytes.min(HEAVIEST_SKIP))
        };
        (self.at.hint..=end.hint).filter_map(weight).sum()
    }
}

#[derive(Debug)]
pub struct Follower {
    /// Never empty.
    pub fronts: Vec<Front>,
    matches: u64,
    search: usize,
}

impl Follower {
    pub fn new(at: Position) -> Self {
        Self {
            fronts: vec![Front::trusted(at)],
            matches: 0,
            search: SEARCH,
        }
    }

    /// Whether no read has matched a hint yet.
    fn is_blind(&self) -> bool {
        self.matches == 0
    }

    pub fn rear(&self) -> Position {
        self.fronts
            .iter()
            .map(|front| front.at)
            .min()
            .unwrap_or_default()
    }

    /// Goes on from `at` alone.
    pub fn restart(&mut self, at: Position) {
        self.fronts = vec![Front {
            seen: self.matches,
            ..Front::trusted(at)
        }];
    }

    pub fn next_batch(&mut self) {
        self.search = SEARCH;
    }

    /// Takes in a read of `bytes` of the hinted `file`. Returns whether it was hinted.
    pub fn observe(&mut self, list: &mut List, file: &Name, bytes: &Range<u64>) -> bool {
        // Until now the front has moved by guesswork, which may have taken it too far.
        let near = self.near(list, file, bytes).filter(|_| !self.is_blind());
        let Some((index, mut number)) = near.or_else(|| self.far(list, file, bytes)) else {
            return false;
        };
        self.matches += 1;
        let front = &mut self.fronts[index];
        front.seen = self.matches;
        // One read may cover several hints.
        let mut from = bytes.start;
        while let Some(hint) = list.get(number).filter(|hint| hint.file == *file)
            && let Some(part) = overlap(hint, &(from..bytes.end))
        {
            from = part.end;
            front.advance(list, number, part);
            number += 1;
        }
        // Fronts that have met are one, and the one that was read at stands for both.
        let (at, matches) = (front.at, self.matches);
        self.fronts.retain(|front| {
            front.seen == matches || (front.at != at && front.seen + PATIENCE > matches)
        });
        true
    }

    /// The closest pair of a front and a hint that the read fits.
    fn near(&self, list: &List, file: &Name, bytes: &Range<u64>) -> Option<(usize, u64)> {
        let uses = &list.files.get(file)?.uses;
        let candidates = self.fronts.iter().enumerate().flat_map(|(index, front)| {
            let first = uses.partition_point(|&number| number + REACH < front.at.hint);
            (uses
                .range(first..)
                .take_while(|&&number| number <= front.at.hint + REACH))
            .filter(|&&number| fits(list, number, bytes))
            .filter_map(move |&number| {
                Some((front.distance(list, number, bytes.start)?, index, number))
            })
        });
        candidates.min().map(|(_, index, number)| (index, number))
    }

    /// Starts a front at the next hint that the read fits, or else at the first.
    fn far(&mut self, list: &List, file: &Name, bytes: &Range<u64>) -> Option<(usize, u64)> {
        let uses = &list.files.get(file)?.uses;
        let latest = self.fronts.iter().max_by_key(|front| front.seen)?.at.hint;
        let from = if self.is_blind() { 0 } else { latest };
        let split = uses.partition_point(|&number| number < from);
        let mut numbers = uses
            .range(split..)
            .chain(uses.range(..split))
            .take(self.search);
        let number = *numbers.find(|&&number| {
            self.search -= 1;
            fits(list, number, bytes)
        })?;
        let at = Position {
            hint: number,
            offset: bytes.start,
        };
        if self.is_blind() {
            let start = Position::start_of(list.numbers().start);
            let is_near = |front: &Front| {
                number <= start.hint + REACH && front.distance(list, number, bytes.start).is_some()
            };
            self.restart(start);
            if is_near(&self.fronts[0]) {
                return Some((0, number));
            }
        }
        if self.fronts.len() == MOST_FRONTS {
            self.fronts
                .sort_by_key(|front| std::cmp::Reverse(front.seen));
            self.fronts.pop();
        }
        self.fronts.push(Front {
            at,
            read: 0.0,
            passed: 2.0 * HINT_BYTES as f64,
            seen: 0,
        });
        Some((self.fronts.len() - 1, number))
    }
}

fn overlap(hint: &Hint, bytes: &Range<u64>) -> Option<Range<u64>> {
    let part = hint.range.start.max(bytes.start)..hint.range.end.min(bytes.end);
    (!part.is_empty()).then_some(part)
}

fn fits(list: &List, number: u64, bytes: &Range<u64>) -> bool {
    list.get(number)
        .is_some_and(|hint| !hint.is_done() && overlap(hint, bytes).is_some())
}
