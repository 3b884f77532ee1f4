//! One simulated host: programs, a prefetcher, a cache and a device, on one clock.
//!
//! Calls are replayed in the order of the trace. A thread that waits holds up its own next call;
//! other threads go on meanwhile, so their requests meet in the queue. Once the wait is over it
//! shifts all that follows, and waits that overlap shift it once.

mod eager;
mod lane;
mod read;
mod tally;

use engine::event::{Comm, Flags, Op};

use self::eager::Eager;
use self::lane::Lane;
pub(super) use self::tally::Tally;
use super::Setup;
use super::advisor::{Instruction, Order};
use super::cache::{Cache, Origin};
use super::device::{Device, Request, Ticket};
use super::names::{Goal, Names, Route, Walker};
use super::policy::{Replacement, Slot};
use super::readahead::Readahead;
use super::stream::{Call, Detail};
use super::units::{BlockKey, Nanos};

type Thread = (u32, u32);

/// A call that is blocked.
struct Waiter {
    thread: Thread,
    program: Comm,
    /// The call's time in the trace.
    at: Nanos,
    since: Nanos,
    for_metadata: bool,
}

pub(super) struct Machine<'a> {
    setup: &'a Setup,
    cache_bytes: u64,
    readahead: Option<Readahead>,
    cache: Cache,
    names: Option<Names>,
    device: Device,
    eager: Eager,
    lane: Lane,
    /// The request that neighbouring blocks are being gathered into.
    gathering: Option<Request>,
    waiters: Vec<Waiter>,
    awaited: Vec<(Thread, Ticket)>,
    now: Nanos,
    /// How far waits have put the machine behind the trace.
    shift: Nanos,
    last_call: Nanos,
    tally: Tally,
}

fn thread(call: &Call) -> Thread {
    (call.event.pid, call.event.tid)
}

impl<'a> Machine<'a> {
    pub fn new(
        setup: &'a Setup,
        detail: Detail,
        cache_bytes: u64,
        policy: Box<dyn Replacement>,
        tally: Tally,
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
            eager: Eager::default(),
            lane: Lane::new(&setup.profile),
            gathering: None,
            waiters: Vec::new(),
            awaited: Vec::new(),
            now: Nanos(0),
            shift: Nanos(0),
            last_call: Nanos(0),
            tally,
        }
    }

    /// Replays `calls`, with each of `orders` in its place among them.
    pub fn replay(&mut self, calls: &[Call], orders: &[Order]) {
        let mut replayed = 0;
        for together in orders.chunk_by(|a, b| (a.after, a.at) == (b.after, b.at)) {
            let Order { after, at, .. } = together[0];
            calls[replayed..after]
                .iter()
                .for_each(|call| self.call(call));
            replayed = after;
            self.advance(at);
            together.iter().for_each(|order| self.obey(order));
            self.prefetch();
        }
        calls[replayed..].iter().for_each(|call| self.call(call));
    }

    pub fn finish(mut self) -> Tally {
        while !self.waiters.is_empty() {
            self.complete();
        }
        self.tally.run_time += self.last_call + self.shift;
        let metadata_requests = self.names.map_or(0, |names| names.requests);
        let counts = &mut self.tally.counts;
        counts.evictions += self.cache.evictions;
        counts.metadata_requests += metadata_requests;
        counts.requests += metadata_requests;
        self.tally
    }

    fn obey(&mut self, order: &Order) {
        match &order.instruction {
            Instruction::Fetch(target, action) => self.fetch_at_once(target, action),
            Instruction::Queue(job) => self.lane.add(job, order.at),
            Instruction::Confirm(run) => self.lane.confirm(*run),
            Instruction::Hold(run) => self.lane.hold(*run),
            Instruction::Resume(run) => self.lane.resume(*run),
            Instruction::Cancel(run) => self.lane.cancel(*run),
            Instruction::End(run) => self.lane.end(*run),
            Instruction::Model { bytes } => self.charge(*bytes),
        }
    }

    fn charge(&mut self, bytes: u64) {
        let most = &mut self.tally.counts.model_bytes;
        *most = bytes.max(*most);
        if self.setup.charge_model {
            let left = self.cache_bytes.saturating_sub(bytes);
            self.cache.resize(left / self.setup.rules.block_bytes);
        }
    }

    /// Does all the prefetching that can be done now.
    fn prefetch(&mut self) {
        self.resume_eager();
        self.work_the_lane();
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
            self.prefetch();
        }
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

    fn next_in_walk(&mut self, route: Route<'_>, urgent: bool) -> Option<Ticket> {
        let (names, walker) = self.walker(urgent)?;
        names.walk(route, walker)
    }

    /// Nothing, if metadata is not simulated.
    fn walker(&mut self, urgent: bool) -> Option<(&mut Names, Walker<'_>)> {
        let walker = Walker {
            device: &mut self.device,
            now: self.now,
            urgent,
        };
        Some((self.names.as_mut()?, walker))
    }

    /// Lets time pass up to the moment that is `at` in the trace.
    fn advance(&mut self, at: Nanos) {
        while (self.device.next_done()).is_some_and(|done| done <= at + self.shift) {
            self.complete();
        }
        self.now = self.now.max(at + self.shift);
    }

    fn is_blocked(&self, call: &Call) -> bool {
        (self.waiters.iter()).any(|waiter| waiter.thread == thread(call))
    }

    /// Has the thread of `call` wait for `ticket`, along with whatever else it waits for.
    fn block(&mut self, call: &Call, ticket: Ticket, for_metadata: bool) {
        if self.awaited.last() == Some(&(thread(call), ticket)) {
            return;
        }
        self.awaited.push((thread(call), ticket));
        self.device.promote(ticket);
        if !self.is_blocked(call) {
            self.waiters.push(Waiter {
                thread: thread(call),
                program: call.event.comm,
                at: call.at,
                since: self.now,
                for_metadata,
            });
        }
    }

    /// Lets time pass until the thread of `call` waits for nothing.
    fn unblock(&mut self, call: &Call) {
        self.submit();
        while self.is_blocked(call) {
            self.complete();
        }
    }

    /// Lets time pass until the device has finished something.
    fn complete(&mut self) {
        let done = self.device.next_done();
        self.now = self.now.max(done.expect("what is awaited was submitted"));
        let Some(ticket) = self.device.complete() else {
            return;
        };
        self.awaited.retain(|awaited| awaited.1 != ticket);
        self.waiters.retain(|waiter| {
            if (self.awaited.iter()).any(|awaited| awaited.0 == waiter.thread) {
                return true;
            }
            let wait = self.now - waiter.since;
            *self.tally.waits.entry(waiter.program).or_default() += wait;
            if waiter.for_metadata {
                self.tally.metadata_wait += wait;
            }
            self.shift = self.shift.max(self.now - waiter.at);
            false
        });
        self.prefetch();
    }

    /// Requests a block that is not cached. [`Self::submit`] must follow before time passes.
    fn load(&mut self, key: BlockKey, origin: Origin) -> Slot {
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
    fn append(&mut self, key: BlockKey, origin: Origin) -> Slot {
        let size = self.setup.rules.block_bytes;
        let start = key.index.saturating_mul(size);
        let request = self.gathering.get_or_insert(Request {
            file: key.file,
            bytes: start..start,
            urgent: !matches!(origin, Origin::Prefetch(..)),
        });
        request.bytes.end = request.bytes.end.saturating_add(size);
        self.tally.counts.fetched += 1;
        self.cache.insert(key, self.device.next_ticket(), origin)
    }

    fn submit(&mut self) {
        if let Some(request) = self.gathering.take() {
            self.tally.counts.requests += 1;
            self.device.submit(self.now, request);
        }
    }
}
