//! The prefetcher: it walks to each predicted file, and requests what is not cached.
//!
//! The predictions of an online predictor are acted on at once, as in Griffioen and Appleton's
//! system. A table's wait in order of need, as in the agent.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use store::planner::RunId;
use store::table::Action;

use super::Machine;
use crate::simulate::advisor::{Instruction, Job, Order};
use crate::simulate::cache::Origin;
use crate::simulate::device::Ticket;
use crate::simulate::names::Goal;
use crate::simulate::units::Nanos;

/// How many paths are walked at once.
const WORKERS: usize = 16;
/// The length of the block layer's queue.
const MOST_OUTSTANDING: usize = 128;
const MOST_WAITING: usize = 1 << 17;
/// What is fetched of a file whose used ranges are unknown.
const WHOLE_FILE_BYTES: u64 = 1 << 20;

/// Whether nobody is waiting yet, the expected time of need, and the order of arrival.
type Turn = (bool, Nanos, u64);

#[derive(Default)]
pub(super) struct Prefetcher {
    waiting: BTreeMap<Turn, Arc<Job>>,
    held: BTreeMap<RunId, Vec<(Turn, Arc<Job>)>>,
    /// Jobs whose walk is stuck at a request.
    walking: Vec<(Ticket, Arc<Job>)>,
    arrivals: u64,
}

impl Prefetcher {
    fn add(&mut self, run: RunId, at: Nanos, job: Arc<Job>) {
        self.arrivals += 1;
        let turn = (job.early, at + job.due, self.arrivals);
        match self.held.get_mut(&run) {
            Some(held) => held.push((turn, job)),
            None => drop(self.waiting.insert(turn, job)),
        }
        if self.waiting.len() > MOST_WAITING {
            self.waiting.pop_last();
        }
    }

    fn hold(&mut self, run: RunId) {
        let jobs = self.waiting.extract_if(.., |_, job| job.run == Some(run));
        self.held.entry(run).or_default().extend(jobs);
    }

    fn cancel(&mut self, run: RunId) {
        self.waiting.retain(|_, job| job.run != Some(run));
        self.held.entry(run).and_modify(Vec::clear);
    }

    fn resume(&mut self, run: RunId) {
        self.waiting
            .extend(self.held.remove(&run).unwrap_or_default());
    }
}

impl Machine<'_> {
    pub(super) fn obey(&mut self, order: &Order) {
        match &order.instruction {
            Instruction::Fetch(job) => match job.run {
                Some(run) => self.prefetcher.add(run, order.at, job.clone()),
                None => self.work_on(job),
            },
            Instruction::Hold(run) => self.prefetcher.hold(*run),
            Instruction::Resume(run) => self.prefetcher.resume(*run),
            Instruction::Cancel(run) => self.prefetcher.cancel(*run),
            Instruction::Forget => {
                self.prefetcher.waiting.clear();
                self.prefetcher.held.clear();
            }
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
    pub(super) fn prefetch(&mut self) {
        while let Some(job) = self.next_job() {
            self.work_on(&job);
        }
    }

    fn next_job(&mut self) -> Option<Arc<Job>> {
        let Prefetcher {
            waiting, walking, ..
        } = &mut self.prefetcher;
        if let Some(at) = walking.iter().position(|job| self.device.is_done(job.0)) {
            return Some(walking.remove(at).1);
        }
        let has_room = !waiting.is_empty()
            && walking.len() < WORKERS
            && self.device.outstanding() < MOST_OUTSTANDING
            && self.cache.unread < self.cache.capacity() / 2;
        has_room.then(|| waiting.pop_first().map(|(_, job)| job))?
    }

    fn work_on(&mut self, job: &Arc<Job>) {
        let backlog = self.device.outstanding() + self.prefetcher.walking.len();
        let dropped = job.run.is_none() && backlog >= MOST_OUTSTANDING;
        let goal = match job.action {
            Action::LookUp if job.size.is_none() => Goal::Absence,
            Action::List => Goal::Entries,
            _ => Goal::Inode,
        };
        if !dropped && let Some(ticket) = self.next_in_walk(job.path.as_bytes(), goal, false) {
            self.prefetcher.walking.push((ticket, job.clone()));
            return;
        }
        let mut allowance = if dropped { 0 } else { self.allowance(job) };
        let size = self.setup.rules.block_bytes;
        match &job.action {
            Action::LookUp | Action::List => {}
            Action::ReadAll => {
                let blocks = job.size.map_or(1, |bytes| bytes.div_ceil(size));
                self.fetch(job, 0..blocks, &mut allowance);
            }
            Action::Read(runs) => {
                for bytes in runs.iter().map(|pages| pages.byte_range()) {
                    let end = bytes.end.min(job.size.unwrap_or(u64::MAX));
                    self.fetch(job, bytes.start / size..end.div_ceil(size), &mut allowance);
                }
            }
        }
        self.submit();
    }

    /// How many of the first blocks of `job` may be fetched.
    fn allowance(&self, job: &Job) -> u64 {
        let size = self.setup.rules.block_bytes;
        let share = self.cache.capacity().div_ceil(4);
        match (self.setup.prefetch_bytes, &job.action) {
            (Some(bytes), _) => bytes.div_ceil(size).min(self.cache.capacity()),
            (None, Action::ReadAll) => WHOLE_FILE_BYTES.div_ceil(size).min(share),
            (None, _) => share,
        }
    }

    /// Past the allowance it only refreshes, up to the first block that is not cached.
    fn fetch(&mut self, job: &Job, blocks: Range<u64>, allowance: &mut u64) {
        for key in blocks.map(|index| job.file.block(index)) {
            match self.cache.find(key) {
                Some(slot) if self.setup.refresh => self.cache.refresh(slot),
                Some(_) => {}
                None if *allowance == 0 => return,
                None => {
                    self.load(key, Origin::Prefetch(self.now));
                    self.tally.counts.prefetched += 1;
                }
            }
            *allowance = allowance.saturating_sub(1);
        }
    }
}
