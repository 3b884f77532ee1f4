//! Where in the list the reader is, going by what it reads.
//!
//! A cursor is a place at which reading advances. A read near a cursor moves it; one far from all
//! of them starts another, which has to earn its trust. So a reader may skip, go back, or work
//! through several parts of the list at once.

#[cfg(test)]
mod tests;

use std::ops::Range;

use super::list::{Hint, List, Position, length};
use crate::Name;
use crate::tuning::hints::{
    CURSOR_LIFE, HEAVIEST_SKIP, HINT_WEIGHT, MAX_CURSORS, NEAR_BYTES, NEAR_HINTS, SEARCHED_HINTS,
    TRUSTED_WEIGHT, WEIGHT_DECAY,
};

#[derive(Clone, Debug)]
pub struct Cursor {
    pub id: u64,
    pub at: Position,
    /// The recent weight of what was read here, and of what the cursor moved over.
    read: f64,
    passed: f64,
    /// The value of `Cursors::matches` when it was last read at.
    seen: u64,
}

impl Cursor {
    fn trusted(id: u64, at: Position) -> Self {
        Self {
            id,
            at,
            read: TRUSTED_WEIGHT,
            passed: TRUSTED_WEIGHT,
            seen: 0,
        }
    }

    /// The chance that what lies ahead will be read.
    pub fn probability(&self) -> f32 {
        (self.read / self.passed).min(1.0) as f32
    }

    /// The share of the horizon that it has earned.
    pub fn trust(&self) -> f64 {
        (self.read / TRUSTED_WEIGHT).min(1.0) * f64::from(self.probability())
    }

    /// Roughly the bytes between here and a read at `offset` of hint `number`, if that is near.
    fn distance(&self, list: &List, number: u64, offset: u64) -> Option<u64> {
        let hint = list.get(number)?;
        let into = offset.saturating_sub(hint.range.start);
        if number == self.at.hint {
            let distance = offset
                .max(hint.range.start)
                .abs_diff(hint.from(self.at.offset).start);
            return (distance <= NEAR_BYTES).then_some(distance);
        }
        let apart = number.abs_diff(self.at.hint) * HINT_WEIGHT;
        match number > self.at.hint {
            true => (into <= NEAR_BYTES).then_some(apart + into),
            false => Some(2 * apart + into.abs_diff(hint.read).min(NEAR_BYTES)),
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
        let weight = (length(&bytes) + if hint.read == 0 { HINT_WEIGHT } else { 0 }) as f64;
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
        self.read = self.read * WEIGHT_DECAY + weight;
        self.passed = self.passed * WEIGHT_DECAY + passed;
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
                false => {
                    HINT_WEIGHT.saturating_add(if hint.is_sized() { length(&rest) } else { 0 })
                }
            };
            Some(bytes.min(HEAVIEST_SKIP))
        };
        (self.at.hint..=end.hint).filter_map(weight).sum()
    }
}

#[derive(Debug)]
pub struct Cursors {
    /// Never empty.
    pub all: Vec<Cursor>,
    matches: u64,
    search: usize,
}

impl Cursors {
    pub fn new(at: Position) -> Self {
        Self {
            all: vec![Cursor::trusted(0, at)],
            matches: 0,
            search: SEARCHED_HINTS,
        }
    }

    /// Whether no read has matched a hint yet.
    fn has_no_match(&self) -> bool {
        self.matches == 0
    }

    pub fn rear(&self) -> Position {
        self.all
            .iter()
            .map(|cursor| cursor.at)
            .min()
            .unwrap_or_default()
    }

    /// Goes on from `at` alone.
    pub fn restart(&mut self, at: Position) {
        self.all = vec![Cursor {
            seen: self.matches,
            ..Cursor::trusted(self.all[0].id, at)
        }];
    }

    pub fn next_batch(&mut self) {
        self.search = SEARCHED_HINTS;
    }

    /// Takes in a read of `bytes` of the hinted `file`. Returns whether it was hinted.
    pub fn observe(&mut self, list: &mut List, file: &Name, bytes: &Range<u64>) -> bool {
        // Until now the cursor has moved by guesswork, which may have taken it too far.
        let near = self
            .near(list, file, bytes)
            .filter(|_| !self.has_no_match());
        let Some((index, mut number)) = near.or_else(|| self.far(list, file, bytes)) else {
            return false;
        };
        self.matches += 1;
        let cursor = &mut self.all[index];
        cursor.seen = self.matches;
        // One read may cover several hints.
        let mut from = bytes.start;
        while let Some(hint) = list.get(number).filter(|hint| hint.file == *file)
            && let Some(part) = overlap(hint, &(from..bytes.end))
        {
            from = part.end;
            cursor.advance(list, number, part);
            number += 1;
        }
        // Cursors that have met are one, and the one that was read at stands for both.
        let (at, matches) = (cursor.at, self.matches);
        self.all.retain(|cursor| {
            cursor.seen == matches || (cursor.at != at && cursor.seen + CURSOR_LIFE > matches)
        });
        true
    }

    /// The closest pair of a cursor and a hint that the read fits.
    fn near(&self, list: &List, file: &Name, bytes: &Range<u64>) -> Option<(usize, u64)> {
        let uses = &list.files.get(file)?.uses;
        let candidates = self.all.iter().enumerate().flat_map(|(index, cursor)| {
            let first = uses.partition_point(|&number| number + NEAR_HINTS < cursor.at.hint);
            (uses
                .range(first..)
                .take_while(|&&number| number <= cursor.at.hint + NEAR_HINTS))
            .filter(|&&number| fits(list, number, bytes))
            .filter_map(move |&number| {
                Some((cursor.distance(list, number, bytes.start)?, index, number))
            })
        });
        candidates.min().map(|(_, index, number)| (index, number))
    }

    /// Starts a cursor at the next hint that the read fits, or else at the first.
    fn far(&mut self, list: &List, file: &Name, bytes: &Range<u64>) -> Option<(usize, u64)> {
        let uses = &list.files.get(file)?.uses;
        let latest = self.all.iter().max_by_key(|cursor| cursor.seen)?.at.hint;
        let from = if self.has_no_match() { 0 } else { latest };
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
        if self.has_no_match() {
            let start = Position::start_of(list.numbers().start);
            let is_near = |cursor: &Cursor| {
                number <= start.hint + NEAR_HINTS
                    && cursor.distance(list, number, bytes.start).is_some()
            };
            self.restart(start);
            if is_near(&self.all[0]) {
                return Some((0, number));
            }
        }
        if self.all.len() == MAX_CURSORS {
            self.all
                .sort_by_key(|cursor| std::cmp::Reverse(cursor.seen));
            self.all.pop();
        }
        self.all.push(Cursor {
            id: self.matches + 1,
            at,
            read: 0.0,
            passed: 2.0 * HINT_WEIGHT as f64,
            seen: 0,
        });
        Some((self.all.len() - 1, number))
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
