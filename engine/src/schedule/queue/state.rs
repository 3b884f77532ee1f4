//! What a queue holds, and how work gets into it and is taken back.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;

use crate::budget::{Budget, Grant};
use crate::plan::{Cause, MissKind, Prediction, PredictionId, Predictions};
use crate::schedule::backlog::Backlog;
use crate::schedule::command::{Lookup, Part, Ticket};
use crate::schedule::cost::Cost;
use crate::schedule::estimator::Estimator;
use crate::schedule::pieces::{Piece, Pieces};
use crate::schedule::shaper::Shaper;
use crate::schedule::want::Want;
use crate::time::{after, since};
use crate::tuning::schedule::{MAX_WANTS, SHARED_GAPS, STUCK};
use crate::{Name, PAGE_BYTES};

/// A command that is under way.
#[derive(Debug)]
pub(super) enum Task {
    Open(OpenTask),
    ReadInodeTables(PredictionId),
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
    pub(super) backlogs: BTreeMap<PredictionId, Backlog>,
    pub(super) pieces: Pieces<H>,
    pub(super) to_release: Vec<Part<H>>,
    pub(super) to_close: Vec<H>,
    pub(super) tasks: HashMap<Ticket, Task>,
    /// Numbers wants and tickets.
    pub(super) serial: u64,
    /// Early and doubtful predictions give way to programs that wait for the device, until then.
    pub(super) yields_until_ns: Option<i64>,
    /// All others give way to this process, which none of them is for, until then.
    pub neighbour: Option<(u32, i64)>,
    /// Predictions that have found nothing missing have used up their processor time, for now.
    pub is_throttled: bool,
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
            backlogs: BTreeMap::new(),
            pieces: Pieces::default(),
            to_release: Vec::new(),
            to_close: Vec::new(),
            tasks: HashMap::default(),
            serial: 0,
            yields_until_ns: None,
            neighbour: None,
            is_throttled: false,
            moved_ns: 0,
        }
    }

    /// The device's cost, with no request too long for the free half of the budget.
    pub fn cost(&self) -> Cost {
        let cost = self.estimator.cost();
        let fitting = u32::try_from(self.budget.limit() / 2 / PAGE_BYTES).unwrap_or(u32::MAX);
        Cost {
            largest: cost.largest.min(fitting).max(1),
            ..cost
        }
    }

    /// `wants` are in order of need.
    pub fn add(
        &mut self,
        id: PredictionId,
        prediction: &Prediction,
        wants: Vec<Want>,
        now_ns: i64,
    ) {
        let held = self.backlogs.values().map(|it| it.len());
        let room = MAX_WANTS.saturating_sub(held.sum());
        let ranked = wants.into_iter().take(room).map(|mut want| {
            self.serial += 1;
            (want.rank.is_early, want.rank.serial) = (prediction.cause.is_early(), self.serial);
            want
        });
        (self.backlogs.entry(id).or_default()).add(ranked);
        self.moved_ns = now_ns;
    }

    pub fn release(&mut self, parts: impl IntoIterator<Item = Part<H>>) {
        self.to_release.extend(parts);
    }

    /// To be called when a prediction is put on hold.
    pub fn hold(&mut self, id: PredictionId) {
        self.put_back(|piece| piece.prediction == id);
    }

    /// Drops all that `id` wants and that has not been given to the device.
    pub fn cancel(&mut self, id: PredictionId) {
        self.hold(id);
        self.backlogs.remove(&id);
        for task in self.tasks.values_mut() {
            if let Task::Open(open) = task {
                open.is_cancelled |= open.prediction == id;
            }
        }
    }

    /// Takes in that a program has had to wait for the device. It is a `neighbour` if nothing is
    /// being fetched for it.
    pub fn record_wait(&mut self, neighbour: Option<u32>, predictions: &Predictions, now_ns: i64) {
        if let Some(pid) = neighbour {
            self.neighbour = Some((pid, after(now_ns, self.cost().idle_gap() * SHARED_GAPS)));
        }
        self.yields_until_ns = Some(after(now_ns, self.cost().idle_gap()));
        let yielding = predictions.iter().filter(|(_, it)| self.yields(it));
        let yielding: Vec<PredictionId> = yielding.map(|(&id, _)| id).collect();
        if !yielding.is_empty() {
            self.put_back(|piece| yielding.contains(&piece.prediction));
        }
    }

    /// Whether it gives way to programs that wait. A disk arm that is busy for a program loses
    /// nothing by that.
    fn yields(&self, prediction: &Prediction) -> bool {
        let is_in_doubt = (prediction.progress.as_ref()).is_some_and(|it| it.is_in_doubt);
        prediction.cause.is_early() || is_in_doubt && self.cost().is_slow()
    }

    /// When work that is giving way can go on.
    pub fn deadline_ns(&self, predictions: &Predictions) -> Option<i64> {
        let yields = |id| predictions.get(id).is_some_and(|it| self.yields(it));
        (self.yields_until_ns).filter(|_| self.backlogs.keys().any(yields))
    }

    /// Files and requests that are waiting for their turn, or under way.
    pub fn load(&self, predictions: &Predictions) -> usize {
        let wants = self.runnable(predictions).map(|(.., it)| it.len());
        wants.sum::<usize>() + self.pieces.len() + self.to_close.len() + self.tasks.len()
    }

    /// Whether it has work and is getting on with it, as it is not on a hung mount.
    pub fn is_moving(&self, predictions: &Predictions, now_ns: i64) -> bool {
        since(self.moved_ns, now_ns) < STUCK && self.load(predictions) > 0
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

    /// The predictions that wait for room in the budget.
    pub fn refused(&self) -> impl Iterator<Item = PredictionId> {
        let refused = self.backlogs.iter().filter(|(_, it)| it.refused.is_some());
        refused.map(|(&id, _)| id)
    }

    /// The path that the command `ticket` is opening, and for which prediction.
    pub fn opening(&self, ticket: Ticket) -> Option<(&Name, PredictionId)> {
        match self.tasks.get(&ticket)? {
            Task::Open(open) => Some((&open.want.file.path, open.prediction)),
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
                Task::ReadInodeTables(_) | Task::Close => {}
            }
        }
        flight
    }

    /// The backlogs that are neither paused nor waiting for memory.
    pub(super) fn runnable<'a>(
        &'a self,
        predictions: &'a Predictions,
    ) -> impl Iterator<Item = (PredictionId, &'a Prediction, &'a Backlog)> {
        self.backlogs.iter().filter_map(|(id, backlog)| {
            let prediction = predictions.get(id).filter(|it| !self.pauses(it))?;
            (backlog.refused.is_none()).then_some((*id, &**prediction, backlog))
        })
    }

    pub(super) fn pauses(&self, prediction: &Prediction) -> bool {
        let is_sampling = prediction.may_sample && prediction.miss == MissKind::None;
        prediction.is_held()
            // Fetching by ELF headers overlaps requests, and saves none.
            || prediction.cause == Cause::Linker && self.cost().is_slow()
            || self.yields_until_ns.is_some() && self.yields(prediction)
            || self.is_throttled && !prediction.has_found_missing && !is_sampling
    }

    /// Whether the budget has `bytes` for `prediction`, at a price of no more than `benefit_s`.
    /// An early one may stand for long, so it gets only the half that is free.
    pub(super) fn admits(
        budget: &Budget,
        prediction: &Prediction,
        bytes: u64,
        benefit_s: f64,
    ) -> bool {
        let is_early = prediction.cause.is_early();
        let budget = prediction.budget.as_deref().unwrap_or(budget);
        budget.admits(bytes, if is_early { 0.0 } else { benefit_s })
    }

    /// Turns pieces back into wants, so that work that is not being done holds no file or memory.
    fn put_back(&mut self, is_chosen: impl Fn(&Piece<H>) -> bool) {
        for piece in self.pieces.take_where(is_chosen) {
            self.to_close.extend(piece.part.handle);
            (self.backlogs.entry(piece.prediction).or_default()).insert(piece.want);
        }
    }
}
