//! One pass over a trace, which feeds any number of cases in parallel.

use std::sync::Arc;

use engine::event::{Event, Op};
use rayon::prelude::*;

use super::advisor::{self, Advisor, Order};
use super::machine::{Counts, Machine};
use super::policy::belady::{Belady, Future};
use super::policy::lru::Lru;
use super::policy::{Policy, Replacement};
use super::stream::{Call, Calls, Detail, Need};
use super::{Case, Error, Outcome, Setup};

const BATCH: usize = 8192;

pub(super) type Events<'a> = Box<dyn Iterator<Item = Result<Event, Error>> + 'a>;

/// The events of one host, which can be read any number of times.
pub(super) struct Feed<'a> {
    events: Box<dyn Fn() -> Events<'a> + 'a>,
    /// As far as it has been read.
    detail: Detail,
}

impl<'a> Feed<'a> {
    pub fn new(events: impl Fn() -> Events<'a> + 'a) -> Self {
        Self {
            events: Box::new(events),
            detail: Detail::default(),
        }
    }
}

/// Simulates each host on a machine of its own, and adds the results up.
pub(super) fn run(
    feeds: &mut [Feed<'_>],
    setup: &Setup,
    cases: &[Case],
    progress: &dyn Fn(u64),
) -> Result<Vec<Outcome>, Error> {
    let mut totals = vec![Counts::default(); cases.len()];
    for feed in feeds {
        // Most traces show all their detail within the first batch. Starting again for the
        // others is cheaper than reading every trace to its end beforehand.
        totals = loop {
            if let Some(totals) = attempt(feed, setup, cases, &totals, progress)? {
                break totals;
            }
        };
    }
    let outcomes = cases.iter().zip(totals).map(|(case, counts)| Outcome {
        predictor: case.source.to_string(),
        policy: case.policy,
        cache_bytes: case.cache_bytes,
        ..counts.into_outcome()
    });
    Ok(outcomes.collect())
}

/// Returns nothing if the feed turns out to have more detail than was known.
fn attempt(
    feed: &mut Feed<'_>,
    setup: &Setup,
    cases: &[Case],
    totals: &[Counts],
    progress: &dyn Fn(u64),
) -> Result<Option<Vec<Counts>>, Error> {
    let future = match cases.iter().any(|case| case.policy == Policy::Belady) {
        true => foresee(feed, setup)?,
        false => Future::default(),
    };
    let mut groups = groups(setup, feed.detail, cases, totals, &Arc::new(future));
    let mut reader = Reader::new(feed, setup);
    let (mut batch, mut next) = (Vec::new(), Vec::new());
    loop {
        rayon::in_place_scope(|scope| {
            scope.spawn(|_| groups.par_iter_mut().for_each(|group| group.replay(&batch)));
            reader.fill(&mut next)
        })?;
        progress(batch.len() as u64);
        if reader.found != feed.detail {
            feed.detail = reader.found;
            return Ok(None);
        }
        if next.is_empty() {
            break;
        }
        std::mem::swap(&mut batch, &mut next);
    }
    let mut machines: Vec<_> = groups.into_iter().flat_map(|g| g.machines).collect();
    machines.sort_by_key(|(case, _)| *case);
    let totals = machines.into_iter().map(|(_, machine)| machine.finish());
    Ok(Some(totals.collect()))
}

struct Reader<'a> {
    events: std::iter::Fuse<Events<'a>>,
    calls: Calls,
    found: Detail,
}

impl<'a> Reader<'a> {
    fn new(feed: &Feed<'a>, setup: &Setup) -> Self {
        Self {
            events: (feed.events)().fuse(),
            calls: Calls::new(setup.rules, feed.detail),
            found: feed.detail,
        }
    }

    fn fill(&mut self, batch: &mut Vec<Call>) -> Result<(), Error> {
        batch.clear();
        let mut refusal = Ok(());
        for event in self.events.by_ref().take(BATCH) {
            let event = event?;
            self.found = self.found.with(&event);
            match self.calls.call(event) {
                Ok(call) => push(batch, call),
                Err(error) => refusal = Err(error),
            }
        }
        // A huge file is no huge read once the trace is seen to have reads of its own.
        match self.found == self.calls.detail {
            true => refusal,
            false => Ok(()),
        }
    }
}

fn push(batch: &mut Vec<Call>, call: Call) {
    if call.event.op == Op::Fault {
        // A few other threads' rows may lie in between.
        let mut latest = batch.iter_mut().rev().take(8);
        let own = latest.find(|earlier| earlier.event.tid == call.event.tid);
        if let Some(earlier) = own.filter(|earlier| call.narrows(earlier)) {
            earlier.need = Need::None;
        }
    }
    batch.push(call);
}

fn foresee(feed: &mut Feed<'_>, setup: &Setup) -> Result<Future, Error> {
    for event in (feed.events)() {
        feed.detail = feed.detail.with(&event?);
    }
    let mut calls = Calls::new(setup.rules, feed.detail);
    let mut future = Future::default();
    for event in (feed.events)() {
        let Call { file, blocks, .. } = calls.call(event?)?;
        if future.accesses() + (blocks.end - blocks.start) > Future::MOST_ACCESSES {
            return Err(Error::LongFuture(Future::MOST_ACCESSES));
        }
        blocks.for_each(|index| future.push(file.block(index)));
    }
    Ok(future)
}

/// The cases that share a source of predictions.
struct Group<'a> {
    advisor: Option<Box<dyn Advisor>>,
    orders: Vec<Order>,
    /// Each with the position of its case.
    machines: Vec<(usize, Machine<'a>)>,
}

fn groups<'a>(
    setup: &'a Setup,
    detail: Detail,
    cases: &[Case],
    totals: &[Counts],
    future: &Arc<Future>,
) -> Vec<Group<'a>> {
    let mut groups: Vec<Group<'a>> = Vec::new();
    for (position, (case, counts)) in cases.iter().zip(totals).enumerate() {
        let policy: Box<dyn Replacement> = match case.policy {
            Policy::Lru => Box::<Lru>::default(),
            Policy::Belady => Box::new(Belady::new(future.clone())),
        };
        let machine = Machine::new(setup, detail, case.cache_bytes, policy, counts.clone());
        let alike = |group: &&mut Group<'_>| cases[group.machines[0].0].source == case.source;
        match groups.iter_mut().find(alike) {
            Some(group) => group.machines.push((position, machine)),
            None => groups.push(Group {
                advisor: advisor::of(&case.source, setup),
                orders: Vec::new(),
                machines: vec![(position, machine)],
            }),
        }
    }
    groups
}

impl Group<'_> {
    fn replay(&mut self, calls: &[Call]) {
        self.orders.clear();
        if let Some(advisor) = &mut self.advisor {
            for (position, call) in calls.iter().enumerate() {
                advisor.observe(position, call, &mut self.orders);
            }
        }
        (self.machines.par_iter_mut()).for_each(|(_, machine)| machine.replay(calls, &self.orders));
    }
}
