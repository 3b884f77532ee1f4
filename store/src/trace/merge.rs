//! Merging the row groups of one host into time order.
//!
//! A group is decoded when the stream reaches its earliest time and dropped after its last
//! event, so memory holds only the groups that overlap.

use std::collections::BTreeMap;
use std::sync::Arc;

use engine::event::Event;

use super::decode::Group;
use super::reader::Part;
use super::segment::{Segment, Source};
use super::{Error, Problem};

/// A row group's turn. Equal times go in the order of writing.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Turn {
    time_ns: i64,
    part: usize,
    group: usize,
}

pub(super) struct Events {
    parts: Arc<[Part]>,
    /// The groups that wait, with their rows if they have been decoded.
    waiting: BTreeMap<Turn, Option<Box<Group>>>,
    current: Option<(Turn, Box<Group>)>,
    /// The first of `waiting`, up to which `current` may go on.
    limit: Option<Turn>,
    /// The segment read last, whose footer the next group probably needs too.
    open: Option<(usize, Segment)>,
}

impl Events {
    pub fn new(parts: Arc<[Part]>, from_ns: i64) -> Self {
        let turns = parts.iter().enumerate().flat_map(|(part, of)| {
            let groups = of.times.iter().enumerate();
            groups.filter_map(move |(group, times)| {
                times
                    .filter(|&(_, last_ns)| last_ns >= from_ns)
                    .map(|(time_ns, _)| Turn {
                        time_ns,
                        part,
                        group,
                    })
            })
        });
        Self {
            waiting: turns.map(|turn| (turn, None)).collect(),
            parts,
            current: None,
            limit: None,
            open: None,
        }
    }

    fn load(&mut self, turn: Turn) -> Result<Option<Group>, Problem> {
        let segment = match self.open.take() {
            Some((part, segment)) if part == turn.part => segment,
            _ => {
                let part = &self.parts[turn.part];
                let source = (part.held.clone()).map_or_else(|| Source::open(&part.path), Ok)?;
                if source.identity != part.identity {
                    return Err(Problem::Replaced);
                }
                Segment::open(source)?
            }
        };
        self.open.insert((turn.part, segment)).1.read(turn.group)
    }

    /// Puts the current group back, and takes the one whose turn it is.
    fn switch(&mut self) -> Option<Result<(), Error>> {
        if let Some((turn, group)) = self.current.take()
            && let Some(time_ns) = group.time()
        {
            self.waiting.insert(Turn { time_ns, ..turn }, Some(group));
        }
        let (turn, group) = self.waiting.pop_first()?;
        let group = match group {
            Some(group) => Some(group),
            None => match self.load(turn) {
                Ok(group) => group.map(Box::new),
                Err(problem) => {
                    return Some(Err(Error::read(&self.parts[turn.part].path, problem)));
                }
            },
        };
        self.current = group.map(|group| (turn, group));
        self.limit = self.waiting.keys().next().copied();
        Some(Ok(()))
    }
}

impl Iterator for Events {
    type Item = Result<Event, Error>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some((turn, group)) = &mut self.current
                && let Some(time_ns) = group.time()
                && (self.limit).is_none_or(|limit| Turn { time_ns, ..*turn } < limit)
            {
                return group.next().map(Ok);
            }
            if let Err(error) = self.switch()? {
                return Some(Err(error));
            }
        }
    }
}
