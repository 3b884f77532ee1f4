//! Merging the row groups of one host into time order.
//!
//! A group is decoded when the stream reaches its earliest time and dropped after its last
//! event, so memory holds only the groups that overlap.

use std::collections::BTreeMap;
use std::sync::Arc;

use engine::event::Event;

use super::decode::Group;
use super::part::Part;
use super::segment::{Segment, Source};
use super::{Error, Problem};

/// Where a row group stands in the merge. Equal times go in the order of writing.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct MergeKey {
    time_ns: i64,
    part: usize,
    group: usize,
}

pub(super) struct Events {
    parts: Arc<[Part]>,
    /// The groups that wait, with their rows if they have been decoded.
    waiting: BTreeMap<MergeKey, Option<Box<Group>>>,
    current: Option<(MergeKey, Box<Group>)>,
    /// The first of `waiting`, up to which `current` may go on.
    limit: Option<MergeKey>,
    /// The segment read last, whose footer the next group probably needs too.
    open: Option<(usize, Segment)>,
}

impl Events {
    pub fn new(parts: Arc<[Part]>, from_ns: i64) -> Self {
        let keys = parts.iter().enumerate().flat_map(|(part, of)| {
            let groups = of.times.iter().enumerate();
            groups.filter_map(move |(group, times)| {
                times
                    .filter(|&(_, last_ns)| last_ns >= from_ns)
                    .map(|(time_ns, _)| MergeKey {
                        time_ns,
                        part,
                        group,
                    })
            })
        });
        Self {
            waiting: keys.map(|key| (key, None)).collect(),
            parts,
            current: None,
            limit: None,
            open: None,
        }
    }

    fn load(&mut self, key: MergeKey) -> Result<Option<Group>, Problem> {
        let segment = match self.open.take() {
            Some((part, segment)) if part == key.part => segment,
            _ => {
                let part = &self.parts[key.part];
                let source = (part.held.clone()).map_or_else(|| Source::open(&part.path), Ok)?;
                if source.identity != part.identity {
                    return Err(Problem::Replaced);
                }
                Segment::open(source)?
            }
        };
        self.open.insert((key.part, segment)).1.read(key.group)
    }

    /// Puts the current group back, and takes the earliest.
    fn switch(&mut self) -> Option<Result<(), Error>> {
        if let Some((key, group)) = self.current.take()
            && let Some(time_ns) = group.time()
        {
            self.waiting
                .insert(MergeKey { time_ns, ..key }, Some(group));
        }
        let (key, group) = self.waiting.pop_first()?;
        let group = match group {
            Some(group) => Some(group),
            None => match self.load(key) {
                Ok(group) => group.map(Box::new),
                Err(problem) => {
                    return Some(Err(Error::read(&self.parts[key.part].path, problem)));
                }
            },
        };
        self.current = group.map(|group| (key, group));
        self.limit = self.waiting.keys().next().copied();
        Some(Ok(()))
    }
}

impl Iterator for Events {
    type Item = Result<Event, Error>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some((key, group)) = &mut self.current
                && let Some(time_ns) = group.time()
                && (self.limit).is_none_or(|limit| MergeKey { time_ns, ..*key } < limit)
            {
                return group.next().map(Ok);
            }
            if let Err(error) = self.switch()? {
                return Some(Err(error));
            }
        }
    }
}
