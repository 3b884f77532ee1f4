//! The parts of open files that are still to be read, by need and by position on the device.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;

use foldhash::HashMap;

use super::command::Part;
use super::job::PredictionId;
use super::want::{Folder, Rank, Want};
use crate::budget::Grant;
use crate::tuning::schedule::{MAX_OPEN_PIECES, MAX_PIECES, READAHEAD_PAGES, WIDEST_BRIDGE_BYTES};
use crate::{Name, Pages};

/// Up to one request's worth of an open file.
#[derive(Debug)]
pub struct Piece<H> {
    pub prediction: PredictionId,
    /// Its pages, less the gaps that are read along.
    pub want: Want,
    pub part: Part<H>,
    pub grant: Grant,
}

/// Pieces that are due at the same time go in the device's order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    is_early: bool,
    due_ns: i64,
    position: Option<u64>,
    serial: u64,
}

#[derive(Debug)]
pub struct Pieces<H> {
    all: BTreeMap<Key, Piece<H>>,
    by_position: BTreeMap<u64, Key>,
    /// A small piece at the edge of its file is likely to get neighbours while its folder has more
    /// to open, and waits for that. The others are ready.
    waiting: HashMap<(PredictionId, Folder), Vec<Key>>,
    ready: BTreeSet<Key>,
    with_handles: usize,
    serial: u64,
}

impl<H> Default for Pieces<H> {
    fn default() -> Self {
        Self {
            all: BTreeMap::new(),
            by_position: BTreeMap::new(),
            waiting: HashMap::default(),
            ready: BTreeSet::new(),
            with_handles: 0,
            serial: 0,
        }
    }
}

impl<H> Pieces<H> {
    pub fn len(&self) -> usize {
        self.all.len()
    }

    /// Whether a file of this rank may be opened. Pieces that are needed later never prevent that.
    pub fn has_room_for(&self, rank: Rank) -> bool {
        let is_sooner = |key: &Key| (rank.is_early, rank.due_ns) < (key.is_early, key.due_ns);
        !self.is_full() || self.all.keys().next().is_some_and(is_sooner)
    }

    pub fn insert(&mut self, piece: Piece<H>, file_bytes: u64) {
        self.serial += 1;
        let key = Key {
            is_early: piece.want.rank.is_early,
            due_ns: piece.want.rank.due_ns,
            position: piece.part.position,
            serial: self.serial,
        };
        self.by_position.extend(key.position.map(|at| (at, key)));
        let bytes = piece.part.pages.byte_range();
        let to_edge = bytes.start.min(file_bytes.saturating_sub(bytes.end));
        let may_join = key.position.is_some() && to_edge as f64 <= WIDEST_BRIDGE_BYTES;
        if may_join && piece.part.pages.len() < READAHEAD_PAGES {
            let folder = (piece.prediction, piece.want.folder);
            self.waiting.entry(folder).or_default().push(key);
        } else {
            self.ready.insert(key);
        }
        self.with_handles += usize::from(piece.part.handle.is_some());
        self.all.insert(key, piece);
    }

    /// The piece to read next. `is_opening` says whether a prediction has more to open in a folder.
    pub fn next(
        &mut self,
        is_opening: impl Fn(PredictionId, Folder) -> bool,
    ) -> Option<(Key, &Piece<H>)> {
        let opened = (self.waiting).extract_if(|&(id, folder), _| !is_opening(id, folder));
        let keys = opened.flat_map(|(_, keys)| keys);
        self.ready
            .extend(keys.filter(|it| self.all.contains_key(it)));
        let key = match self.is_full() {
            true => self.all.keys().next(),
            false => self.ready.first(),
        }?;
        Some((*key, &self.all[key]))
    }

    /// The first of the file `path`.
    pub fn first_of(&self, path: &Name) -> Option<Key> {
        let mut own = self.all.iter().filter(|(_, it)| it.part.path == *path);
        own.next().map(|(&key, _)| key)
    }

    pub fn get(&self, key: Key) -> Option<&Piece<H>> {
        self.all.get(&key)
    }

    pub fn take_where(&mut self, is_chosen: impl Fn(&Piece<H>) -> bool) -> Vec<Piece<H>> {
        let chosen = self.all.iter().filter(|(_, piece)| is_chosen(piece));
        let keys: Vec<Key> = chosen.map(|(&key, _)| key).collect();
        keys.into_iter().filter_map(|it| self.remove(it)).collect()
    }

    /// The piece `first` and its neighbours on the device, up to `largest` pages in all, in the
    /// device's order. `bridge` says whether to read so many bytes between two of them.
    pub fn take_request(
        &mut self,
        first: Key,
        largest: u32,
        mut bridge: impl FnMut(u64) -> bool,
    ) -> Vec<Piece<H>> {
        let span = self.span(first);
        let mut request: VecDeque<Piece<H>> = self.remove(first).into_iter().collect();
        let Some(mut span) = span else {
            return request.into();
        };
        let largest = Pages::new(0, largest).bytes();
        let mut joins = |left: &Range<u64>, right: &Range<u64>| {
            let gap = right.start.checked_sub(left.end);
            gap.is_some_and(|gap| right.end - left.start <= largest && (gap == 0 || bridge(gap)))
        };
        while let Some((_, &key)) = self.by_position.range(span.end..).next()
            && let Some(next) = self.span(key).filter(|next| joins(&span, next))
        {
            span.end = next.end;
            request.extend(self.remove(key));
        }
        while let Some((_, &key)) = self.by_position.range(..span.start).next_back()
            && let Some(next) = self.span(key).filter(|next| joins(next, &span))
            && let Some(piece) = self.remove(key)
        {
            span.start = next.start;
            request.push_front(piece);
        }
        request.into()
    }

    fn is_full(&self) -> bool {
        self.all.len() >= MAX_PIECES || self.with_handles >= MAX_OPEN_PIECES
    }

    /// The bytes of the device that hold a piece.
    fn span(&self, key: Key) -> Option<Range<u64>> {
        let start = key.position?;
        Some(start..start.saturating_add(self.all.get(&key)?.part.pages.bytes()))
    }

    fn remove(&mut self, key: Key) -> Option<Piece<H>> {
        let piece = self.all.remove(&key)?;
        if let Some(at) = (key.position).filter(|at| self.by_position.get(at) == Some(&key)) {
            self.by_position.remove(&at);
        }
        self.ready.remove(&key);
        self.with_handles -= usize::from(piece.part.handle.is_some());
        Some(piece)
    }
}
