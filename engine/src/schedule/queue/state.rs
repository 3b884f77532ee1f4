//! What a queue holds, and how work gets into it and is taken back.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;

use crate::budget::{Budget, Grant};
use crate::layout::Layer;
use crate::schedule::backlog::Backlog;
use crate::schedule::blocks::Blocks;
use crate::schedule::command::{Lookup, Part, Ticket};
use crate::schedule::cost::Cost;
use crate::schedule::estimator::Estimator;
use crate::schedule::job::{Job, Policy, PredictionId};
use crate::schedule::pieces::{Piece, Pieces};
use crate::schedule::shaper::Shaper;
use crate::schedule::want::Want;
use crate::schedule::way::Treatment;
use crate::time::{after, since};
use crate::tuning::schedule::{DOUBT_DIVISOR, MAX_WANTS, STUCK};
use crate::{Name, PAGE_BYTES};

/// A command that is under way.
#[derive(Debug)]
pub(super) enum Task {
    Open(OpenTask),
    ReadInodeTables(PredictionId),
    ReadBlocks(PredictionId, Layer),
    Read(ReadTask),
    Release,
    Close,
}

#[derive(Debug)]
pub(super) struct OpenTask {
    pub prediction: PredictionId,
    pub want: Want,
    pub lookup: Lookup,
    pub was_alone: bool,
    pub treatment: Treatment,
    pub is_cancelled: bool,
}

#[derive(Debug)]
pub(super) struct ReadPart {
    pub prediction: PredictionId,
    pub path: Name,
    pub due_ns: i64,
    /// It moves on when the request is issued.
    pub grant: Option<Grant>,
}

#[derive(Debug, Default)]
pub(super) struct ReadTask {
    pub parts: Vec<ReadPart>,
    pub requests: usize,
    pub bytes: u64,
    pub issued_bytes: u64,
    /// The requests that were in flight when it began.
    pub behind: usize,
}

/// What the tasks under way ask of the device.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct InFlight {
    pub by_path: usize,
    pub by_inode: usize,
    pub requests: usize,
    pub bytes: u64,
    pub is_releasing: bool,
}

#[derive(Debug)]
pub struct Queue<H> {
    pub estimator: Estimator,
    pub(super) budget: Arc<Budget>,
    pub(super) shaper: Shaper,
    pub(super) processors: usize,
    pub(super) jobs: HashMap<PredictionId, Job>,
    /// Of the jobs that have anything left to open.
    pub(super) backlogs: BTreeMap<PredictionId, Backlog>,
    pub blocks: Blocks,
    pub(super) pieces: Pieces<H>,
    pub(super) to_release: Vec<Part<H>>,
    pub(super) to_close: Vec<H>,
    pub(super) tasks: HashMap<Ticket, Task>,
    /// Numbers wants and tickets.
    pub(super) serial: u64,
    /// Doubtful and early predictions give way to programs that wait for the device, each until then.
    pub(super) yields_until_ns: [Option<i64>; 2],
    /// All others give way to this process, which none of them is for, until then.
    pub neighbour: Option<(u32, i64)>,
    /// When work last came in or went out.
    pub(super) moved_ns: i64,
}

impl<H> Queue<H> {
    pub fn new(
        estimator: Estimator,
        shaper: Shaper,
        budget: Arc<Budget>,
        processors: usize,
    ) -> Self {
        Self {
            estimator,
            budget,
            shaper,
            processors,
            jobs: HashMap::default(),
            backlogs: BTreeMap::new(),
            blocks: Blocks::default(),
            pieces: Pieces::default(),
            to_release: Vec::new(),
            to_close: Vec::new(),
            tasks: HashMap::default(),
            serial: 0,
            yields_until_ns: [None; 2],
            neighbour: None,
            moved_ns: 0,
        }
    }

    /// The device's cost, with no request too long for half of the budget.
    pub fn cost(&self) -> Cost {
        let cost = self.estimator.cost();
        let fitting = u32::try_from(self.budget.limit() / 2 / PAGE_BYTES).unwrap_or(u32::MAX);
        Cost {
            largest: cost.largest.min(fitting).max(1),
            ..cost
        }
    }

    /// Begins a job, or changes how it is served. Its window can change, but not come or go.
    pub fn set_policy(&mut self, id: PredictionId, policy: Policy) {
        let job = (self.jobs.entry(id)).or_insert_with(|| Job::new(policy, &self.budget));
        let before = std::mem::replace(&mut job.policy, policy);
        if let Some(bytes) = policy.window_bytes {
            job.budget.set_limit(bytes);
        }
        if policy.depth == 0 && before.depth > 0 {
            self.put_back(|piece| piece.prediction == id);
        }
    }

    /// Adds `wants`, which are in order of need, to a job. Returns how many wants had to be
    /// dropped for lack of room: those of whichever job has the most.
    pub fn add(&mut self, id: PredictionId, wants: Vec<Want>, now_ns: i64) -> usize {
        let Some(is_early) = self.jobs.get(&id).map(|it| it.policy.is_early) else {
            return 0;
        };
        let mut queued: usize = self.backlogs.values().map(Backlog::len).sum();
        let own = self.backlogs.get(&id).map_or(0, Backlog::len) + wants.len();
        let offered = queued + wants.len();
        while queued + wants.len() > MAX_WANTS
            && let Some((&most, _)) = (self.backlogs.iter())
                .filter(|(_, it)| it.len() > own)
                .max_by_key(|(_, it)| it.len())
        {
            queued -= self.backlogs.remove(&most).map_or(0, |it| it.len());
        }
        let taken = wants.len().min(MAX_WANTS.saturating_sub(queued));
        self.blocks.add(id, &wants[..taken]);
        let ranked = wants.into_iter().take(taken).map(|mut want| {
            self.serial += 1;
            (want.rank.is_early, want.rank.serial) = (is_early, self.serial);
            want
        });
        (self.backlogs.entry(id).or_default()).add(ranked);
        self.moved_ns = now_ns;
        offered - queued - taken
    }

    pub fn release(&mut self, parts: impl IntoIterator<Item = Part<H>>) {
        self.to_release.extend(parts);
    }

    /// Cancels a job, and forgets it.
    pub fn end(&mut self, id: PredictionId) {
        if self.jobs.remove(&id).is_some() {
            self.cancel(id);
        }
    }

    /// Drops all that `id` wants and that has not been given to the device.
    pub fn cancel(&mut self, id: PredictionId) {
        self.put_back(|piece| piece.prediction == id);
        self.backlogs.remove(&id);
        self.blocks.cancel(id);
        for task in self.tasks.values_mut() {
            if let Task::Open(open) = task {
                open.is_cancelled |= open.prediction == id;
            }
        }
    }

    /// Takes in that a program has had to wait for the device. It is a `neighbour` if nothing is
    /// being fetched for it.
    pub fn record_wait(&mut self, neighbour: Option<u32>, now_ns: i64) {
        let until_ns = after(now_ns, self.cost().idle_gap());
        self.neighbour = neighbour.map(|pid| (pid, until_ns)).or(self.neighbour);
        let briefly_ns = after(now_ns, self.cost().idle_gap() / DOUBT_DIVISOR);
        self.yields_until_ns = [Some(briefly_ns), Some(until_ns)];
        let yielding = self
            .jobs
            .iter()
            .filter(|(_, it)| self.yields_until_ns(it).is_some());
        let yielding: Vec<PredictionId> = yielding.map(|(&id, _)| id).collect();
        if !yielding.is_empty() {
            self.put_back(|piece| yielding.contains(&piece.prediction));
        }
    }

    /// Until when it keeps its pace, or gives way to programs that wait. A disk arm that is busy for a program loses
    /// nothing by that.
    fn yields_until_ns(&self, job: &Job) -> Option<i64> {
        let yields = job.policy.is_early || job.policy.is_in_doubt && self.cost().is_slow();
        let until_ns = self.yields_until_ns[usize::from(job.policy.is_early)].filter(|_| yields);
        until_ns.max(job.findings.paused_until_ns)
    }

    /// When work that is giving way can go on.
    pub fn deadline_ns(&self) -> Option<i64> {
        let until_ns = |id| self.yields_until_ns(self.jobs.get(id)?);
        self.backlogs.keys().filter_map(until_ns).min()
    }

    /// Files and requests that are waiting for their turn, or under way.
    pub fn load(&self) -> usize {
        let wants = self.runnable().map(|(.., it)| it.len());
        wants.sum::<usize>() + self.pieces.len() + self.to_close.len() + self.tasks.len()
    }

    /// Whether it has work and is getting on with it, as it is not on a hung mount.
    pub fn is_moving(&self, now_ns: i64) -> bool {
        since(self.moved_ns, now_ns) < STUCK && self.load() > 0
    }

    /// Whether no command is under way.
    pub fn is_idle(&self) -> bool {
        self.tasks.is_empty()
    }

    /// Whether all that was wanted has been given to the device, or found to need nothing.
    pub fn is_drained(&self) -> bool {
        let flight = self.in_flight();
        flight.by_path + flight.by_inode + self.pieces.len() == 0
            && (self.backlogs.values()).all(|it| it.len() == 0)
    }

    /// The jobs that wait for room in the budget.
    pub fn refused(&self) -> impl Iterator<Item = (PredictionId, Policy)> {
        let refused = self.backlogs.iter().filter(|(_, it)| it.refused.is_some());
        refused.filter_map(|(id, _)| Some((*id, self.jobs.get(id)?.policy)))
    }

    /// The path that the command `ticket` is opening.
    pub fn opening(&self, ticket: Ticket) -> Option<&Name> {
        match self.tasks.get(&ticket)? {
            Task::Open(open) => Some(&open.want.file.path),
            _ => None,
        }
    }

    pub(super) fn in_flight(&self) -> InFlight {
        let mut flight = InFlight::default();
        for task in self.tasks.values() {
            match task {
                Task::Open(open) if open.lookup == Lookup::Inode => flight.by_inode += 1,
                Task::Open(_) => flight.by_path += 1,
                Task::Read(read) => {
                    flight.requests += read.requests;
                    flight.bytes += read.bytes;
                }
                Task::Release => flight.is_releasing = true,
                Task::ReadInodeTables(_) | Task::ReadBlocks(..) | Task::Close => {}
            }
        }
        flight
    }

    /// The backlogs that are neither paused nor waiting for memory.
    pub(super) fn runnable(&self) -> impl Iterator<Item = (PredictionId, &Job, &Backlog)> {
        self.backlogs.iter().filter_map(|(id, backlog)| {
            let job = self.jobs.get(id).filter(|it| !self.pauses(it))?;
            (backlog.refused.is_none()).then_some((*id, job, backlog))
        })
    }

    pub(super) fn pauses(&self, job: &Job) -> bool {
        job.policy.depth == 0
            || job.policy.needs_overlap && self.cost().is_slow()
            || self.yields_until_ns(job).is_some()
    }

    /// Turns pieces back into wants, so that work that is not being done holds no file or memory.
    fn put_back(&mut self, is_chosen: impl Fn(&Piece<H>) -> bool) {
        for piece in self.pieces.take_where(is_chosen) {
            self.to_close.extend(piece.part.handle);
            (self.backlogs.entry(piece.prediction).or_default()).insert(piece.want);
        }
    }
}
