//! The machine's clock, its waiting threads, and its requests.

use engine::event::{Comm, Event, Flags, Op};
use engine::{Conditions, Name};

use super::agent::Agent;
use super::counts::Counts;
use crate::simulate::advisor::{Instruction, Order, Target};
use crate::simulate::cache::{Cache, Origin};
use crate::simulate::device::{Device, Request, Ticket};
use crate::simulate::names::{Goal, Names, Route, Walker};
use crate::simulate::policy::{Replacement, Slot};
use crate::simulate::readahead::Readahead;
use crate::simulate::setup::Setup;
use crate::simulate::stream::{Call, Detail};
use crate::simulate::units::{BlockKey, Nanos};

type Thread = (u32, u32);

/// A call that is blocked.
struct Waiter {
    thread: Thread,
    program: Comm,
    path: Name,
    /// The call's time in the trace.
    at: Nanos,
    since: Nanos,
    for_metadata: bool,
}

pub(in crate::simulate) struct Machine<'a> {
    pub(super) setup: &'a Setup,
    cache_bytes: u64,
    pub(super) readahead: Option<Readahead>,
    pub(super) cache: Cache,
    pub(super) names: Option<Names>,
    pub(super) device: Device,
    /// An online predictor's guesses whose walk is stuck at a request.
    pub(super) guesses: Vec<(Ticket, Target)>,
    pub(super) agent: Option<Box<Agent>>,
    /// The request that neighbouring blocks are being gathered into.
    pub(super) gathering: Option<Request>,
    waiters: Vec<Waiter>,
    pub(super) awaited: Vec<(Thread, Ticket)>,
    pub(super) now: Nanos,
    /// How far waits have put the machine behind the trace.
    shift: Nanos,
    last_call: Nanos,
    pub(super) counts: Counts,
}

pub(super) fn thread(call: &Call) -> Thread {
    (call.event.pid, call.event.tid)
}

impl<'a> Machine<'a> {
    pub fn new(
        setup: &'a Setup,
        detail: Detail,
        cache_bytes: u64,
        policy: Box<dyn Replacement>,
        counts: Counts,
    ) -> Self {
        let block_bytes = setup.rules.block_bytes;
        let readahead = setup.profile.readahead_bytes / block_bytes;
        Self {
            setup,
            cache_bytes,
            // A read of a whole file leaves nothing to read ahead.
            readahead: (detail.reads && readahead > 0).then_some(Readahead(readahead)),
            cache: Cache::new(cache_bytes / block_bytes, policy),
            names: (detail.names && setup.metadata).then(|| Names::new(detail.inodes)),
            device: Device::new(&setup.profile, setup.discipline, setup.demand_first),
            guesses: Vec::new(),
            agent: None,
            gathering: None,
            waiters: Vec::new(),
            awaited: Vec::new(),
            now: Nanos(0),
            shift: Nanos(0),
            last_call: Nanos(0),
            counts,
        }
    }

    /// Replays `calls`, with each of `orders` in its place among them.
    pub fn replay(&mut self, calls: &[Call], orders: &[Order]) {
        let mut replayed = 0;
        for together in orders.chunk_by(|a, b| a.after == b.after) {
            let after = together[0].after;
            calls[replayed..after].iter().for_each(|it| self.call(it));
            replayed = after;
            together.iter().for_each(|order| self.obey(order));
            self.prefetch();
        }
        calls[replayed..].iter().for_each(|call| self.call(call));
    }

    pub fn finish(mut self) -> Counts {
        while !self.waiters.is_empty() {
            self.complete();
        }
        self.counts.run_time += self.last_call + self.shift;
        let metadata_requests = self.names.map_or(0, |names| names.requests);
        let counts = &mut self.counts.outcome;
        counts.evictions += self.cache.evictions;
        counts.metadata_requests += metadata_requests;
        counts.requests += metadata_requests;
        self.counts
    }

    fn obey(&mut self, order: &Order) {
        match &order.instruction {
            Instruction::Fetch(target) => self.fetch_at_once(target),
            Instruction::Table(table) => self.set_table(table),
            Instruction::Model { bytes } => self.charge(*bytes),
        }
    }

    pub(super) fn charge(&mut self, bytes: u64) {
        let most = &mut self.counts.outcome.model_bytes;
        *most = bytes.max(*most);
        if self.setup.charge_model {
            let left = self.cache_bytes.saturating_sub(bytes);
            self.cache.resize(left / self.setup.rules.block_bytes);
        }
        if let Some(agent) = &mut self.agent {
            agent.engine.set_conditions(Conditions {
                anticipate: self.setup.anticipate,
                spare_bytes: (self.cache.capacity()).saturating_mul(self.setup.rules.block_bytes),
                ..Conditions::default()
            });
        }
    }

    /// Does all the prefetching that can be done now.
    fn prefetch(&mut self) {
        self.resume_guesses();
        self.execute();
    }

    fn call(&mut self, call: &Call) {
        // The last row of a fault is no new call, and must not hold up the other threads.
        if !(call.event.op == Op::Fault && call.event.flags.contains(Flags::WAITED)) {
            self.unblock(call);
        }
        self.advance(call.at);
        self.last_call = call.at;
        if call.kept && self.names.is_some() {
            self.walk(call);
        }
        if !call.blocks.is_empty() {
            self.read(call);
        }
        self.report(call);
        self.prefetch();
    }

    fn walk(&mut self, call: &Call) {
        let goal = match call.event.op {
            Op::Read | Op::Fault | Op::Map => return,
            _ if call.event.errno != 0 => Goal::Absence,
            Op::List => Goal::Entries,
            _ => Goal::Inode,
        };
        let route = Route {
            path: call.event.path.as_bytes(),
            goal,
            inode: call.event.inode,
        };
        while let Some(ticket) = self.next_in_walk(route, true) {
            self.block(call, ticket, true);
            self.unblock(call);
        }
    }

    pub(super) fn next_in_walk(&mut self, route: Route<'_>, urgent: bool) -> Option<Ticket> {
        let (names, walker) = self.walker(urgent)?;
        names.walk(route, walker)
    }

    /// Nothing, if metadata is not simulated.
    pub(super) fn walker(&mut self, urgent: bool) -> Option<(&mut Names, Walker<'_>)> {
        let walker = Walker {
            device: &mut self.device,
            now: self.now,
            urgent,
        };
        Some((self.names.as_mut()?, walker))
    }

    /// Lets time pass up to the moment that is `at` in the trace.
    fn advance(&mut self, at: Nanos) {
        while self
            .next_event()
            .is_some_and(|next| next <= at + self.shift)
        {
            self.complete();
        }
        self.now = self.now.max(at + self.shift);
    }

    pub(super) fn is_blocked(&self, call: &Call) -> bool {
        (self.waiters.iter()).any(|waiter| waiter.thread == thread(call))
    }

    /// Has the thread of `call` wait for `ticket`, along with whatever else it waits for.
    pub(super) fn block(&mut self, call: &Call, ticket: Ticket, for_metadata: bool) {
        if self.awaited.last() == Some(&(thread(call), ticket)) {
            return;
        }
        self.awaited.push((thread(call), ticket));
        self.device.promote(ticket);
        if !self.is_blocked(call) {
            self.waiters.push(Waiter {
                thread: thread(call),
                program: call.event.comm,
                path: call.event.path.clone(),
                at: call.at,
                since: self.now,
                for_metadata,
            });
        }
    }

    /// Lets time pass until the thread of `call` waits for nothing.
    pub(super) fn unblock(&mut self, call: &Call) {
        self.submit();
        while self.is_blocked(call) {
            self.complete();
        }
    }

    /// When the device next finishes something, or the engine has something to do.
    fn next_event(&self) -> Option<Nanos> {
        let deadline = self.agent.as_ref().and_then(|it| it.engine.deadline_ns());
        let deadline = deadline.map(|it| Nanos(it.max(0) as u64));
        self.device.next_done().into_iter().chain(deadline).min()
    }

    /// Lets time pass up to [`Self::next_event`].
    fn complete(&mut self) {
        let next = self.next_event().expect("what is awaited was submitted");
        self.now = self.now.max(next);
        if let Some(agent) = &mut self.agent
            && self.device.next_done() != Some(next)
        {
            agent.engine.tick(self.now.ns());
            return self.prefetch();
        }
        let Some(ticket) = self.device.complete() else {
            return;
        };
        self.awaited.retain(|awaited| awaited.1 != ticket);
        self.waiters.retain(|waiter| {
            if (self.awaited.iter()).any(|awaited| awaited.0 == waiter.thread) {
                return true;
            }
            let wait = self.now - waiter.since;
            *self.counts.waits.entry(waiter.program).or_default() += wait;
            if waiter.for_metadata {
                self.counts.metadata_wait += wait;
            }
            if let Some(agent) = &mut self.agent {
                let miss = Event {
                    op: Op::Miss,
                    pid: waiter.thread.0,
                    path: waiter.path.clone(),
                    ..Event::default()
                };
                agent.engine.record_wait(&miss, self.now.ns());
            }
            self.shift = self.shift.max(self.now - waiter.at);
            false
        });
        self.prefetch();
    }

    /// Requests a block that is not cached. [`Self::submit`] must follow before time passes.
    pub(super) fn load(&mut self, key: BlockKey, origin: Origin) -> Slot {
        let size = self.setup.rules.block_bytes;
        let start = key.index.saturating_mul(size);
        let goes_on = self.gathering.as_ref().is_some_and(|request| {
            (request.file, request.bytes.end) == (key.file, start)
                && start - request.bytes.start + size <= self.setup.profile.largest_request_bytes
        });
        if !goes_on {
            self.submit();
        }
        self.append(key, origin)
    }

    /// The same for a block that lies right behind those being gathered, if there are any.
    pub(super) fn append(&mut self, key: BlockKey, origin: Origin) -> Slot {
        let size = self.setup.rules.block_bytes;
        let start = key.index.saturating_mul(size);
        let request = self.gathering.get_or_insert(Request {
            file: key.file,
            bytes: start..start,
            urgent: !matches!(origin, Origin::Prefetch(..)),
        });
        request.bytes.end = request.bytes.end.saturating_add(size);
        self.counts.outcome.fetched += 1;
        self.cache.insert(key, self.device.next_ticket(), origin)
    }

    pub(super) fn submit(&mut self) {
        if let Some(request) = self.gathering.take() {
            self.counts.outcome.requests += 1;
            self.device.submit(self.now, request);
        }
    }
}
