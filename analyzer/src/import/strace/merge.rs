//! The calls of many files in one order, with no child before its birth.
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

pub(super) struct Member {
    pub log: Log,
    /// The same for the files of one run of strace.
    pub family: usize,
    /// Of the lines that give none.
    pub pid: u32,
}

struct Cursor<'a> {
    member: &'a Member,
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
    members: &[Member],
    mut act: impl FnMut(&Member, Call) -> Result<(), Error>,
) -> Result<(), Error> {
    let (roots, mut unborn) = split_roots(members);
    let mut merge = Merge {
        spool,
        cursors: Vec::new(),
        ready: BinaryHeap::new(),
    };
    let dawn = first_time_of_day(&roots);
    for root in roots.iter().rev() {
        merge.start(root, dawn)?;
    }
    let mut now = 0_i64;
    loop {
        while let Some((_, at)) = merge.ready.pop() {
            let cursor = &mut merge.cursors[at];
            let (member, Some(mut call)) = (cursor.member, cursor.next.take()) else {
                continue;
            };
            now = match member.log.clock {
                Clock::Epoch | Clock::Day => call.time + cursor.base,
                Clock::None | Clock::Relative => {
                    now.saturating_add(call.time - std::mem::replace(&mut cursor.base, call.time))
                }
            };
            call.time = now.max(0);
            merge.load(at)?;
            if let Action::Spawn(birth) = call.action
                && let Some(pid) = member.log.births[birth].child
                && let Some(child) = unborn.remove(&(member.family, pid))
            {
                merge.start(child, now)?;
            }
            act(member, call)?;
        }
        // Pids that were used twice can make a file its own ancestor.
        let Some(orphan) = unborn
            .keys()
            .min()
            .copied()
            .and_then(|key| unborn.remove(&key))
        else {
            return Ok(());
        };
        merge.start(orphan, dawn)?;
    }
}

type Unborn<'a> = HashMap<(usize, u32), &'a Member>;

/// The files that start by themselves, and those that wait for a call in another.
fn split_roots(members: &[Member]) -> (Vec<&Member>, Unborn<'_>) {
    let mut children = HashSet::default();
    for member in members {
        let born = member.log.births.iter().filter_map(|birth| birth.child);
        children.extend(
            born.filter(|&pid| pid != member.pid)
                .map(|pid| (member.family, pid)),
        );
    }
    let (mut roots, mut unborn) = (Vec::new(), Unborn::default());
    for member in members {
        if children.remove(&(member.family, member.pid)) {
            unborn.insert((member.family, member.pid), member);
        } else {
            roots.push(member);
        }
    }
    (roots, unborn)
}

/// Of the files' first times of day, the one after the longest pause: 23:59 comes before 00:01.
fn first_time_of_day(roots: &[&Member]) -> i64 {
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
    fn start(&mut self, member: &'a Member, earliest: i64) -> Result<(), Error> {
        self.cursors.push(Cursor {
            member,
            run: Run::new(member.log.calls.clone()),
            next: None,
            base: match member.log.clock {
                Clock::Day => midnight_before(member.log.first_time, earliest),
                _ => 0,
            },
        });
        self.load(self.cursors.len() - 1)
    }

    fn load(&mut self, at: usize) -> Result<(), Error> {
        let cursor = &mut self.cursors[at];
        cursor.next = cursor.run.next(self.spool)?;
        match (&cursor.next, cursor.member.log.clock) {
            (None, _) => cursor.run = Run::new(0..0),
            (Some(call), Clock::Epoch | Clock::Day) => {
                self.ready.push((Reverse(call.time + cursor.base), at))
            }
            (Some(_), _) => self.ready.push((Reverse(0), at)),
        }
        Ok(())
    }
}
