//! The parts of open files that a lane has still to read, by need and by position on the device.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use engine::Pages;
use engine::planner::requests::Request;

use super::Place;
use crate::budget::Grant;
use crate::cache::CachedFile;
use crate::lane::Job;

/// A piece's job's place, and its first page.
pub type Key = (Place, u32);

/// Up to one request's worth of an open file.
#[derive(Debug)]
pub struct Piece {
    pub place: Place,
    pub job: Arc<Job>,
    pub file: Arc<CachedFile>,
    pub request: Request,
    /// Where on the device it begins.
    pub position: Option<u64>,
    pub grant: Grant,
}

impl Piece {
    pub fn key(&self) -> Key {
        (self.place, self.request.pages.start)
    }

    /// The bytes of the device that hold it.
    pub fn span(&self) -> Option<Range<u64>> {
        self.position
            .map(|start| start..start + self.request.pages.bytes())
    }
}

#[derive(Debug, Default)]
pub struct Pieces {
    all: BTreeMap<Key, Piece>,
    by_position: BTreeMap<u64, Key>,
}

impl Pieces {
    pub fn len(&self) -> usize {
        self.all.len()
    }

    /// In order of need.
    pub fn iter(&self) -> impl Iterator<Item = &Piece> {
        self.all.values()
    }

    /// Returns the piece that it replaces, if there is one.
    pub fn insert(&mut self, piece: Piece) -> Option<Piece> {
        let twin = self.remove(piece.key());
        self.by_position
            .extend(piece.position.map(|position| (position, piece.key())));
        self.all.insert(piece.key(), piece);
        twin
    }

    pub fn take_unwanted(&mut self) -> Vec<Piece> {
        let unwanted = self.iter().filter(|piece| !piece.job.origin.is_wanted());
        let keys: Vec<Key> = unwanted.map(Piece::key).collect();
        keys.into_iter()
            .filter_map(|key| self.remove(key))
            .collect()
    }

    /// The piece `first` and its neighbours on the device, up to `largest` pages in all, in the
    /// device's order. `bridge` says whether to read so many bytes between two of them.
    pub fn take_request(
        &mut self,
        first: Key,
        largest: u32,
        mut bridge: impl FnMut(u64) -> bool,
    ) -> Vec<Piece> {
        let mut request: VecDeque<Piece> = self.remove(first).into_iter().collect();
        let Some(mut span) = request.front().and_then(Piece::span) else {
            return request.into();
        };
        let largest = Pages::new(0, largest).bytes();
        let mut joins = |left: &Range<u64>, right: &Range<u64>| {
            let gap = right
                .start
                .checked_sub(left.end)
                .filter(|_| right.end - left.start <= largest);
            gap.is_some_and(|gap| gap == 0 || bridge(gap))
        };
        while let Some((key, next)) = self.at(self.by_position.range(span.end..).next())
            && joins(&span, &next)
        {
            span.end = next.end;
            request.extend(self.remove(key));
        }
        while let Some((key, next)) = self.at(self.by_position.range(..span.start).next_back())
            && joins(&next, &span)
            && let Some(piece) = self.remove(key)
        {
            span.start = next.start;
            request.push_front(piece);
        }
        request.into()
    }

    fn at(&self, entry: Option<(&u64, &Key)>) -> Option<(Key, Range<u64>)> {
        let (_, &key) = entry?;
        Some((key, self.all.get(&key)?.span()?))
    }

    fn remove(&mut self, key: Key) -> Option<Piece> {
        let piece = self.all.remove(&key)?;
        if let Some(position) = piece
            .position
            .filter(|position| self.by_position.get(position) == Some(&key))
        {
            self.by_position.remove(&position);
        }
        Some(piece)
    }
}
