//! What the planner holds, and where each event goes.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::sync::Arc;

use crate::Source;
use crate::event::{Event, Flags, Op};
use crate::plan::advice::Advice;
use crate::plan::index::IndexedTable;
use crate::plan::prediction::Prediction;
use crate::plan::readers::Readers;
use crate::plan::registry::Registry;
use crate::plan::rules::Contexts;
use crate::plan::streams::Streams;
use crate::runs::Runs;
use crate::schedule::{Answer, Check, PredictionId};
use crate::table::FileId;
use crate::time::{after, since};
use crate::tuning::plan::{COLD_WAITS, EARLY_LIFE, OLD_TABLES, RULE_LIFE};
use crate::user::User;

/// An episode whose followers are asked for at `due_ns`, unless it uses something new before.
#[derive(Debug)]
pub(super) struct Predecessor {
    pub id: PredictionId,
    pub user: User,
    pub table: Arc<IndexedTable>,
    pub episode: u32,
    pub variant: usize,
    pub due_ns: i64,
}

/// Follows the processes of one host.
#[derive(Debug, Default)]
pub struct Planner {
    pub(super) registry: Registry,
    /// How far all episodes together may ask beyond their programs.
    pub ahead_bytes: Option<u64>,
    /// Only some events are seen, so no readahead begins: nothing would move it on.
    pub is_resting: bool,
    pub(super) table: Arc<IndexedTable>,
    pub(crate) readers: Readers,
    pub(super) runs: Runs<PredictionId>,
    contexts: Contexts,
    /// Episodes that may have more to ask for.
    pub(super) changed: BTreeSet<PredictionId>,
    pub(super) predecessors: Vec<Predecessor>,
    /// The followers of the latest episode.
    pub(super) expected: Vec<PredictionId>,
    /// When the predictions end that belong to no run.
    expiries: BTreeSet<(i64, PredictionId)>,
}

impl Planner {
    pub fn table(&self) -> &Arc<IndexedTable> {
        &self.table
    }

    pub fn prediction(&self, id: PredictionId) -> Option<&Prediction> {
        self.registry.predictions.get(&id).map(Box::as_ref)
    }

    pub fn predictions(&self) -> impl Iterator<Item = (PredictionId, &Prediction)> {
        (self.registry.predictions.iter()).map(|(&id, it)| (id, &**it))
    }

    /// The predictions that follow the process `pid`: its episodes, outermost first, and its readahead.
    pub fn predictions_for(&self, pid: u32) -> impl Iterator<Item = PredictionId> {
        let episodes = self.runs.live(pid).map(|run| run.state);
        episodes.chain(self.readers.predictions(pid))
    }

    /// What has changed since the last call.
    pub fn take_advice(&mut self) -> Vec<Advice> {
        std::mem::take(&mut self.registry.advice)
    }

    pub fn end(&mut self, id: PredictionId) {
        self.registry.end(id);
    }

    /// Returns the old table. Episodes go on with theirs, unless the new one is empty.
    pub fn set_table(&mut self, table: Arc<IndexedTable>) -> Arc<IndexedTable> {
        let mut ids: Vec<PredictionId> = self.registry.predictions.keys().copied().collect();
        ids.sort_unstable_by_key(|&id| Reverse(id));
        let mut kept = Vec::new();
        for id in ids {
            let Some(prediction) = self.registry.predictions.get_mut(&id) else {
                continue;
            };
            let own = prediction
                .progress
                .as_ref()
                .map(|it| Arc::as_ptr(&it.table));
            kept.extend(own.filter(|own| !kept.contains(own) && kept.len() < OLD_TABLES));
            if table.is_empty() || own.is_some_and(|own| !kept.contains(&own)) {
                // Its pages may still be used, so it is not settled before its time.
                (prediction.progress, prediction.unplanned) = (None, None);
                self.registry.advice.push(Advice::Cancel(id));
            }
        }
        self.predecessors.retain(|_| !table.is_empty());
        if !table.is_auto() {
            self.readers.clear(&mut self.registry);
        }
        self.readers.set_table(&table);
        self.contexts = Contexts::default();
        std::mem::replace(&mut self.table, table)
    }

    /// Whether any episode or readahead is under way.
    pub fn is_following(&self) -> bool {
        self.runs.deadline_ns().is_some() || !self.readers.is_empty()
    }

    /// Takes the next event, unfiltered, and gives only the advice that is urgent.
    pub fn observe(&mut self, event: &Event) {
        let left = (event.op == Op::Exit).then(|| self.runs.of(event.pid));
        let may_burst = self.runs.note(event);
        for run in left.into_iter().flatten() {
            self.replace_process(run, event.pid);
        }
        if !event.path.is_empty() && (!self.table.filtered || crate::filter::keeps(event)) {
            self.begin_episode(event, may_burst);
            if !self.follow(event) {
                if event.flags.contains(Flags::WAITED) {
                    self.begin_readahead(event.pid, Streams::concerns(event), event.time_ns);
                }
                self.readers.observe(event);
            }
            if event.is_reference() && !self.table.rules.is_empty() {
                self.fire_rules(event);
            }
        } else if event.op == Op::Exit {
            self.readers.remove(event.pid, &mut self.registry);
            (self.registry.advice).extend(self.contexts.remove(event.pid).map(Advice::Cancel));
        }
        self.end_runs();
    }

    /// Gives the advice that the events since the last call, and the passing of time, call for.
    pub fn tick(&mut self, now_ns: i64) {
        let due = self.predecessors.extract_if(.., |it| it.due_ns <= now_ns);
        if let Some(latest) = due.max_by_key(|it| (it.due_ns, Reverse(it.id))) {
            self.anticipate(&latest, now_ns);
        }
        while let Some(&(_, id)) = self.expiries.first().filter(|it| it.0 <= now_ns) {
            self.expiries.pop_first();
            let early = self
                .registry
                .predictions
                .get(&id)
                .filter(|it| it.source.is_early());
            match early
                .filter(|it| it.missing_files > 0 && since(it.triggered_ns, now_ns) < EARLY_LIFE)
            {
                Some(it) => drop(
                    self.expiries
                        .insert((after(it.triggered_ns, EARLY_LIFE), id)),
                ),
                None => self.registry.end(id),
            }
        }
        self.runs.expire(now_ns);
        self.end_runs();
        while let Some(id) = self.changed.pop_first() {
            self.ask(id, usize::MAX);
        }
        self.readers.tick(&mut self.registry, now_ns);
    }

    /// When [`Self::tick`] should next be called if no event comes first. Predictions that belong
    /// to no run are not worth a wake-up, and end at the next call after their time.
    pub fn deadline_ns(&self) -> Option<i64> {
        (self.predecessors.iter().map(|it| it.due_ns))
            .chain(self.runs.deadline_ns())
            .min()
    }

    /// Takes in what an open has shown. A prediction that proves cold asks for all that it wants.
    pub fn record_check(&mut self, id: PredictionId, check: Check) {
        let mut has_turned_cold = false;
        self.registry.change(id, |it| {
            it.missing_files += u64::from(check.missing_s > 0.0);
            it.worth_s += check.missing_s;
            it.is_verified |= check.is_verified;
            let is_sure = it.missing_files >= COLD_WAITS.into() || it.is_worth_checking();
            has_turned_cold = check.is_cold && is_sure && !std::mem::replace(&mut it.is_cold, true);
        });
        if has_turned_cold {
            self.ask(id, usize::MAX);
        }
    }

    /// Takes in that the process `pid` has had to wait `seconds` for a device, which `is_busy` with
    /// prefetches or not.
    pub fn record_wait(&mut self, pid: u32, seconds: f64, is_busy: bool, now_ns: i64) {
        self.begin_readahead(pid, false, now_ns);
        for run in self.runs.live(pid) {
            self.registry.change(run.state, |prediction| {
                prediction.waits = prediction.waits.saturating_add(1);
                prediction.worth_s += seconds;
                prediction.is_cold |=
                    prediction.waits >= COLD_WAITS && prediction.is_worth_checking();
                if let Some(progress) = prediction.progress.as_mut().filter(|_| !is_busy) {
                    progress.record_stall();
                }
            });
            self.changed.insert(run.state);
        }
    }

    /// A process that `may_stream` ends a rest by itself.
    fn begin_readahead(&mut self, pid: u32, may_stream: bool, now_ns: i64) {
        if self.table.is_auto() && (!self.is_resting || may_stream) {
            self.readers.record_wait(pid, &self.table, now_ns);
        }
    }

    /// Acts on it at once, since the program may be quiet and cause no tick.
    pub fn add_answer(&mut self, id: PredictionId, answer: Answer, now_ns: i64) {
        self.readers.add_answer(id, answer);
        self.readers.tick(&mut self.registry, now_ns);
    }

    /// Begins a prediction that no run's end settles.
    pub(super) fn begin_list(&mut self, prediction: Prediction) -> PredictionId {
        let ends_ns = after(prediction.triggered_ns, RULE_LIFE);
        let id = self.registry.begin(prediction);
        self.expiries.insert((ends_ns, id));
        id
    }

    fn fire_rules(&mut self, event: &Event) {
        let table = Arc::clone(&self.table);
        let file: Option<FileId> = table.find(&event.path);
        for rule in self.contexts.of(&table, event).observe(&table, file) {
            let earlier = self.contexts.of(&table, event).predictions.get(&rule);
            let user_of = |id| Some(self.registry.predictions.get(&id)?.user.uid);
            let id = match earlier.copied() {
                Some(id) if user_of(id) == Some(event.uid) => {
                    self.registry.advice.push(Advice::Repeat(id));
                    id
                }
                _ => self.begin_list(Prediction {
                    program: event.comm,
                    ..Prediction::new(
                        Source::Rules,
                        event.path.clone(),
                        event.into(),
                        event.time_ns,
                    )
                }),
            };
            self.contexts.of(&table, event).predictions.insert(rule, id);
            let steps = table.rules[rule as usize].steps.clone();
            self.registry
                .advice
                .push(Advice::Fetch(id, Arc::clone(&table), steps));
        }
    }

    fn end_runs(&mut self) {
        while let Some((_, run)) = self.runs.next_ended() {
            self.registry.end(run.state);
            self.replan_within(run.state);
        }
    }
}
