//! The parts of open files that a lane has still to read, by need and by position on the device.
//!
//! The agent asks the file system where they lie. A trace has only inode numbers, so files are
//! taken to lie in the order of those, each in one piece, as when they were installed together.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use engine::planner::RunId;
use engine::{PAGE_BYTES, PageSet, Pages};

use super::Place;
use crate::simulate::advisor::Job;

/// The place of a piece's job, and its first page.
pub(super) type Key = (Place, u32);
/// An inode number, and a page of that file.
type Position = (u64, u32);

/// Up to one request's worth of an open file.
pub(super) struct Piece {
    pub job: Arc<Job>,
    pub pages: Pages,
    /// The pages less the gaps that are read along.
    pub wanted: PageSet,
}

impl Piece {
    pub fn position(&self) -> Option<Position> {
        Some((self.job.target.inode?, self.pages.start))
    }

    /// The bytes from its end to the start of `next`, unless that is unknown or they overlap.
    /// Files in between are taken to be as large as these two.
    pub fn gap_to(&self, next: &Self) -> Option<u64> {
        let pages = |piece: &Self| Some(piece.job.target.size?.div_ceil(PAGE_BYTES));
        let (end, start) = (u64::from(self.pages.end), u64::from(next.pages.start));
        let gap = match next.position()?.0.checked_sub(self.position()?.0)? {
            0 => start.checked_sub(end)?,
            apart => {
                let between = (apart - 1).saturating_mul(pages(self)?.midpoint(pages(next)?));
                between.saturating_add(pages(self)?.saturating_sub(end) + start)
            }
        };
        gap.checked_mul(PAGE_BYTES)
    }
}

#[derive(Default)]
pub(super) struct Pieces {
    all: BTreeMap<Key, Piece>,
    by_position: BTreeMap<Position, Key>,
}

impl std::ops::Index<Key> for Pieces {
    type Output = Piece;

    fn index(&self, key: Key) -> &Piece {
        &self.all[&key]
    }
}

impl Pieces {
    pub fn len(&self) -> usize {
        self.all.len()
    }

    /// In order of need.
    pub fn iter(&self) -> impl Iterator<Item = (Key, &Piece)> {
        self.all.iter().map(|(&key, piece)| (key, piece))
    }

    pub fn insert(&mut self, place: Place, piece: Piece) {
        let key = (place, piece.pages.start);
        self.by_position.extend(piece.position().zip(Some(key)));
        self.all.insert(key, piece);
    }

    /// Takes the pieces of `run` out, as the jobs that they came from.
    pub fn take_run(&mut self, run: RunId) -> Vec<(Place, Arc<Job>)> {
        let own = self.iter().filter(|(_, piece)| piece.job.run == run);
        let keys: Vec<Key> = own.map(|(key, _)| key).collect();
        (keys.into_iter())
            .filter_map(|key| Some((key.0, self.remove(key)?.job)))
            .collect()
    }

    /// The piece `first` and its neighbours, up to `most_bytes` in all, in the device's order.
    /// `bridge` says whether to read so many bytes between two of them.
    pub fn take_request(
        &mut self,
        first: Key,
        most_bytes: u64,
        mut bridge: impl FnMut(u64) -> bool,
    ) -> VecDeque<Piece> {
        let mut request: VecDeque<Piece> = self.remove(first).into_iter().collect();
        let Some(position) = request[0].position() else {
            return request;
        };
        let mut left = most_bytes.saturating_sub(request[0].pages.bytes());
        let mut joins = |gap: Option<u64>, piece: &Piece| {
            let rest = gap
                .and_then(|gap| left.checked_sub(gap)?.checked_sub(piece.pages.bytes()))
                .filter(|_| gap.is_some_and(|gap| gap == 0 || bridge(gap)));
            left = rest.unwrap_or(left);
            rest.is_some()
        };
        while let Some((_, &key)) = self.by_position.range(position..).next()
            && let (last, next) = (&request[request.len() - 1], &self[key])
            && joins(last.gap_to(next), next)
        {
            request.extend(self.remove(key));
        }
        while let Some((_, &key)) = self.by_position.range(..position).next_back()
            && joins(self[key].gap_to(&request[0]), &self[key])
            && let Some(piece) = self.remove(key)
        {
            request.push_front(piece);
        }
        request
    }

    fn remove(&mut self, key: Key) -> Option<Piece> {
        let piece = self.all.remove(&key)?;
        let is_own = |position: &Position| self.by_position.get(position) == Some(&key);
        if let Some(position) = piece.position().filter(is_own) {
            self.by_position.remove(&position);
        }
        Some(piece)
    }
}
