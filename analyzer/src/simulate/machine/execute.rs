//! Carries out the engine's commands on the machine's cache and device, as `fetch` does on real ones.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use engine::event::{Event, Flags, Op};
use engine::schedule::{
    Command, Completion, Extent, Failure, Found, Identity, Lookup, Open, OpenCost, Operation, Part,
};
use engine::table::Version;
use engine::{Name, PageSet, Pages};

use super::agent::{Agent, DEVICE, FileSize, Work};
use super::state::Machine;
use crate::simulate::advisor::Prepared;
use crate::simulate::cache::Origin;
use crate::simulate::names::{Goal, Route};
use crate::simulate::stream::Call;
use crate::simulate::units::{FileKey, Nanos};

impl Machine<'_> {
    pub(super) fn set_table(&mut self, table: &Arc<Prepared>) {
        let agent = (self.agent).get_or_insert_with(|| Box::new(Agent::new(&self.setup.profile)));
        agent
            .engine
            .set_table(Arc::clone(&table.table), self.now.ns());
        agent.table = Some(Arc::clone(table));
        self.charge(table.bytes);
    }

    /// Tells the engine what the probe would of `call`.
    pub(super) fn report(&mut self, call: &Call) {
        let Some(agent) = &mut self.agent else {
            return;
        };
        let mut event = Event {
            time_ns: self.now.ns(),
            flags: call.event.flags - Flags::WAITED,
            ..call.event.clone()
        };
        agent.engine.observe(&event, event.time_ns);
        // In a trace without reads, a reference stands for a read of its whole file.
        if event.pages().is_none() && !call.blocks.is_empty() {
            let length = call.blocks.end.saturating_mul(self.setup.rules.block_bytes);
            (event.op, event.offset, event.length) = (Op::Read, 0, length);
            agent.engine.observe(&event, event.time_ns);
        }
        // Containers lie on the one device too.
        agent.engine.take_unbound();
        agent.engine.tick(event.time_ns);
    }

    /// Goes on with the commands whose requests are done, and begins as many as the engine gives.
    pub(super) fn execute(&mut self) {
        let Some(mut agent) = self.agent.take() else {
            return;
        };
        loop {
            let ready = agent
                .blocked
                .iter()
                .position(|it| self.device.is_done(it.0));
            let (ticket, work) = match ready.map(|at| agent.blocked.remove(at)) {
                Some((_, ticket, work)) => (ticket, work),
                None => match agent.engine.next_command(DEVICE, self.now.ns()) {
                    Some(Command { ticket, operation }) => {
                        let (work, completion) = self.begin(operation);
                        completion
                            .into_iter()
                            .for_each(|it| agent.complete(ticket, it, self.now));
                        let Some(work) = work else { continue };
                        (ticket, work)
                    }
                    None => break,
                },
            };
            self.resume(&mut agent, ticket, work);
        }
        self.agent = Some(agent);
    }

    /// Returns what is left to wait for, and what can be reported at once.
    fn begin(
        &mut self,
        operation: Operation<FileSize>,
    ) -> (Option<Work>, Option<Completion<FileSize>>) {
        let completion = match operation {
            Operation::Open(open) => {
                let (began, bytes) = (self.now, 0);
                return (Some(Work::Open { open, began, bytes }), None);
            }
            Operation::Read(requests) => {
                let (work, issued) = self.issue(&requests);
                return (Some(work), Some(issued));
            }
            Operation::ReadInodeTables {
                inodes,
                most_windows,
                largest,
            } => {
                let mut inodes = inodes.into_iter();
                let largest_bytes = Pages::new(0, largest).bytes();
                let read_for = self.walker(false).map(|(names, walker)| {
                    names.read_inode_tables(&mut inodes, most_windows, largest_bytes, walker)
                });
                Completion::InodeTablesRead {
                    rest: inodes.filter(|_| read_for.is_some()).collect(),
                    read_for: read_for.unwrap_or_default(),
                }
            }
            Operation::ReadBlocks(_) => Completion::BlocksRead(None),
            Operation::Release(_) | Operation::Close(_) => Completion::Done,
        };
        (None, Some(completion))
    }

    fn resume(&mut self, agent: &mut Agent, ticket: engine::schedule::Ticket, mut work: Work) {
        let now = self.now;
        let elapsed = |began: Nanos| Duration::from_nanos((now - began).0);
        let completion = match &mut work {
            Work::Open { open, .. } if open.lookup == Lookup::Cached && !self.is_cached(open) => {
                Completion::Opened(Err(Failure::Uncached), OpenCost::default())
            }
            Work::Open { open, began, bytes } => {
                let stuck = self.walker(false).and_then(|(names, walker)| {
                    let before = names.bytes;
                    let stuck = match open.lookup {
                        Lookup::Inode => names.open_by_inode(route(open), walker),
                        _ => names.walk(route(open), walker),
                    };
                    *bytes += names.bytes - before;
                    stuck
                });
                if let Some(request) = stuck {
                    return agent.blocked.push((request, ticket, work));
                }
                let metadata = OpenCost {
                    bytes: *bytes,
                    elapsed: elapsed(*began),
                    ..OpenCost::default()
                };
                Completion::Opened(Ok(self.check(agent, open)), metadata)
            }
            Work::Read {
                requests,
                began,
                first,
            } => {
                while let Some(&request) = requests.front() {
                    if !self.device.is_done(request) {
                        return agent.blocked.push((request, ticket, work));
                    }
                    requests.pop_front();
                    first.get_or_insert(elapsed(*began));
                }
                Completion::Read {
                    first: first.unwrap_or_default(),
                    all: elapsed(*began),
                }
            }
        };
        agent.complete(ticket, completion, now);
    }

    fn is_cached(&self, open: &Open) -> bool {
        (self.names.as_ref()).is_none_or(|names| names.is_cached(route(open), &self.device))
    }

    /// Finds out which of the wanted pages are missing. The others may be refreshed.
    fn check(&mut self, agent: &Agent, open: &Open) -> Found<FileSize> {
        let version = open.file.version.unwrap_or(Version::of_size(u64::MAX));
        let (file, mut missing) = (FileKey::of(open.file.path.as_bytes()), PageSet::default());
        for run in open.pages.within(Pages::covering(0, version.size)) {
            for index in self.blocks(run, FileSize(version.size)) {
                match self.cache.find(file.block(index)) {
                    Some(slot) if self.setup.refresh => self.cache.refresh(slot),
                    Some(_) => {}
                    None => missing.insert(self.pages(index).intersect(run)),
                }
            }
        }
        let position = (open.file.inode.filter(|_| open.with_extents))
            .and_then(|inode| agent.table.as_ref()?.positions.get(&inode));
        let extent = |&position: &u64| Extent {
            offset: 0,
            position,
            length: u64::MAX,
        };
        Found {
            handle: (!missing.is_empty()).then_some(FileSize(version.size)),
            identity: Identity {
                device: 0,
                inode: open.file.inode.map_or(0, u64::from),
            },
            version,
            missing: missing.runs().to_vec(),
            extents: position.map(extent).into_iter().collect(),
            trial: None,
            resolved: None,
        }
    }

    /// A block that has come meanwhile splits its request.
    fn issue(&mut self, requests: &[Vec<Part<FileSize>>]) -> (Work, Completion<FileSize>) {
        let (mut pages, mut gap_bytes) = (Vec::new(), 0);
        let first_request = self.device.next_ticket();
        for parts in requests {
            let mut previous_end = None;
            for part in parts {
                if let Some(request) = &mut self.gathering
                    && let Some((start, end)) = part.position.zip(previous_end)
                {
                    let gap = start.saturating_sub(end);
                    request.bytes.end += gap;
                    self.counts.outcome.prefetched += gap / self.setup.rules.block_bytes;
                    gap_bytes += gap;
                }
                previous_end = part
                    .position
                    .map(|it| it.saturating_add(part.pages.bytes()));
                let size = part.handle.unwrap_or(FileSize(u64::MAX));
                pages.push(self.append_missing(&part.path, part.pages, size));
            }
            self.submit();
        }
        let work = Work::Read {
            requests: first_request.up_to(self.device.next_ticket()).collect(),
            began: self.now,
            first: None,
        };
        (work, Completion::Issued { pages, gap_bytes })
    }

    fn append_missing(&mut self, path: &Name, pages: Pages, size: FileSize) -> Vec<Pages> {
        let (file, mut missing) = (FileKey::of(path.as_bytes()), PageSet::default());
        for index in self.blocks(pages, size) {
            if self.cache.find(file.block(index)).is_some() {
                self.submit();
                continue;
            }
            self.append(file.block(index), Origin::Prefetch(self.now));
            self.counts.outcome.prefetched += 1;
            missing.insert(self.pages(index).intersect(pages));
        }
        missing.runs().to_vec()
    }

    /// The blocks of a file that hold `pages`.
    pub(super) fn blocks(&self, pages: Pages, size: FileSize) -> Range<u64> {
        let (bytes, block_bytes) = (pages.byte_range(), self.setup.rules.block_bytes);
        bytes.start / block_bytes..bytes.end.min(size.0).div_ceil(block_bytes)
    }

    fn pages(&self, block: u64) -> Pages {
        let block_bytes = self.setup.rules.block_bytes;
        Pages::covering(block * block_bytes, block_bytes)
    }
}

fn route(open: &Open) -> Route<'_> {
    Route {
        path: open.file.path.as_bytes(),
        goal: Goal::of(
            open.list,
            !open.pages.is_empty() || open.file.version.is_some(),
        ),
        inode: open.file.inode.map(u64::from),
    }
}
