//! Begins predictions at their triggers, follows their programs, and ends them.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::sync::Arc;

use super::followers;
use super::index::IndexedTable;
use super::prediction::{Cause, MissKind, Prediction, PredictionId, Predictions};
use super::progress::Progress;
use super::rules::Contexts;
use crate::container::Container;
use crate::event::{Event, Flags, Op};
use crate::runs::{RunId, Runs};
use crate::table::{FileId, Start, Step};
use crate::time::{after, since};
use crate::tuning::plan::{
    COLD_WAITS, EARLY_LIFE, FOLLOWER_DELAY, HEAD_STEPS, OLD_TABLES, RULE_LIFE,
};
use crate::{Mount, Name};

/// What has changed about a prediction.
#[derive(Debug)]
pub enum Advice {
    /// Its trigger was seen.
    Begin(PredictionId),
    /// Its trigger was seen again.
    Repeat(PredictionId),
    /// It wants these steps, whose probabilities are as they stand after the events so far.
    Fetch(PredictionId, Arc<IndexedTable>, Vec<Step>),
    /// It wants to know whether these are cached.
    Sample(PredictionId, Arc<IndexedTable>, Vec<Step>),
    /// Its program has left it, and may come back.
    Hold(PredictionId),
    /// It takes back the steps that have not reached the device.
    Cancel(PredictionId),
    /// It is over: cancelled, and what has not been used by now was wasted.
    End(PredictionId, Box<Prediction>),
}

/// An episode whose followers are asked for at `due_ns`, unless it uses something new before.
#[derive(Debug)]
struct Predecessor {
    id: PredictionId,
    table: Arc<IndexedTable>,
    episode: u32,
    variant: usize,
    due_ns: i64,
}

/// Follows the processes of one host.
#[derive(Debug, Default)]
pub struct Planner {
    pub predictions: Predictions,
    /// For the caller to take.
    pub advice: Vec<Advice>,
    table: Arc<IndexedTable>,
    last_id: PredictionId,
    runs: Runs<PredictionId>,
    contexts: Contexts,
    /// Episodes that may have more to ask for.
    changed: BTreeSet<PredictionId>,
    predecessors: Vec<Predecessor>,
    /// The followers of the latest episode.
    expected: Vec<PredictionId>,
    /// When the predictions end that belong to no run.
    expiries: BTreeSet<(i64, PredictionId)>,
}

impl Planner {
    pub fn table(&self) -> &Arc<IndexedTable> {
        &self.table
    }

    /// Returns the old table. Episodes go on with theirs, unless the new one is empty.
    pub fn set_table(&mut self, table: Arc<IndexedTable>) -> Arc<IndexedTable> {
        let mut ids: Vec<PredictionId> = self.predictions.keys().copied().collect();
        ids.sort_unstable_by_key(|&id| Reverse(id));
        let mut kept = Vec::new();
        for id in ids {
            let Some(prediction) = self.predictions.get_mut(&id) else {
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
                self.advice.push(Advice::Cancel(id));
            }
        }
        self.predecessors.retain(|_| !table.is_empty());
        self.contexts = Contexts::default();
        std::mem::replace(&mut self.table, table)
    }

    /// Whether any episode is under way.
    pub fn is_following(&self) -> bool {
        self.runs.deadline_ns().is_some()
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
            self.follow(event);
            if event.is_reference() && !self.table.rules.is_empty() {
                self.fire_rules(event);
            }
        } else if event.op == Op::Exit {
            (self.advice).extend(self.contexts.remove(event.pid).map(Advice::Cancel));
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
            let early = self.predictions.get(&id).filter(|it| it.cause.is_early());
            match early
                .filter(|it| it.has_found_missing && since(it.triggered_ns, now_ns) < EARLY_LIFE)
            {
                Some(it) => drop(
                    self.expiries
                        .insert((after(it.triggered_ns, EARLY_LIFE), id)),
                ),
                None => self.end(id),
            }
        }
        self.runs.expire(now_ns);
        self.end_runs();
        while let Some(id) = self.changed.pop_first() {
            self.ask(id, usize::MAX);
        }
    }

    /// When [`Self::tick`] should next be called if no event comes first. Predictions that belong
    /// to no run are not worth a wake-up, and end at the next call after their time.
    pub fn deadline_ns(&self) -> Option<i64> {
        (self.predecessors.iter().map(|it| it.due_ns))
            .chain(self.runs.deadline_ns())
            .min()
    }

    /// Asks for all that a prediction wants, now that something has been found missing.
    pub fn plan(&mut self, id: PredictionId) {
        self.ask(id, usize::MAX);
    }

    /// Takes in that the process `pid` has had to wait for a device.
    pub fn record_wait(&mut self, pid: u32) {
        for run in self.runs.live(pid) {
            if let Some(prediction) = self.predictions.get_mut(&run.state) {
                prediction.may_sample = true;
                prediction.waits = prediction.waits.saturating_add(1);
                if prediction.waits == COLD_WAITS {
                    prediction.record_miss(MissKind::Data);
                    self.changed.insert(run.state);
                }
            }
        }
    }

    /// Takes in the size at which a file has been found that was learned at another.
    pub fn record_size(&mut self, id: PredictionId, path: &Name, size: u64) {
        if let Some(progress) = (self.predictions.get_mut(&id)).and_then(|it| it.progress.as_mut())
        {
            progress.observe_size(path, Some(size));
            self.changed.insert(id);
        }
    }

    /// Takes the mounts of a prediction's container, before which nothing there could be fetched.
    pub fn set_container_mounts(&mut self, id: PredictionId, mounts: Vec<Mount>) {
        self.change_container(id, |container| container.mounts = mounts);
    }

    /// A container's files are reached through one of its processes, which must not be `ended`.
    fn replace_process(&mut self, run: RunId, ended: u32) {
        let id = self.runs.get(run).map(|it| it.state);
        let container = id.and_then(|id| self.predictions.get(&id)?.container.as_ref());
        let is_lost = container.is_some_and(|it| it.pid == ended);
        if let Some((id, pid)) = id.zip(is_lost.then(|| self.runs.member(run)).flatten()) {
            self.change_container(id, |container| container.pid = pid);
        }
    }

    fn change_container(&mut self, id: PredictionId, change: impl FnOnce(&mut Container)) {
        self.ask_again(id, |it| drop(it.container.as_mut().map(change)));
    }

    /// Has a prediction find its files by their paths alone.
    pub fn distrust_inodes(&mut self, id: PredictionId) {
        self.ask_again(id, |it| it.distrusts_inodes = true);
    }

    fn ask_again(&mut self, id: PredictionId, change: impl FnOnce(&mut Prediction)) {
        if let Some(prediction) = self.predictions.get_mut(&id) {
            change(prediction);
            prediction.progress.as_mut().map(Progress::withdraw);
            self.ask(id, HEAD_STEPS);
            self.changed.insert(id);
        }
    }

    /// Gives up on the oldest follower that has pages pending and has not started.
    pub fn give_up_follower(&mut self) {
        let all = || self.predictions.iter();
        let has_started = |trigger: &Name| {
            all().any(|(_, it)| it.cause == Cause::Episode && it.trigger == *trigger)
        };
        let waiting = all().filter(|(_, it)| {
            it.cause == Cause::Follower
                && it.fetched_bytes > it.used_bytes
                && !has_started(&it.trigger)
        });
        if let Some(&id) = waiting.map(|(id, _)| id).min() {
            self.end(id);
        }
    }

    /// Asks for what the table expects after a boot.
    pub fn warm_up(&mut self, now_ns: i64) {
        let table = Arc::clone(&self.table);
        let id = self.begin(Cause::Startup, "(startup)".into(), now_ns);
        self.advice
            .push(Advice::Fetch(id, Arc::clone(&table), table.startup.clone()));
    }

    /// Forgets which programs were expected next, as when their disk may have gone.
    pub fn drop_expectations(&mut self) {
        self.predecessors.clear();
        self.cancel_expected();
    }

    fn begin(&mut self, cause: Cause, trigger: Name, now_ns: i64) -> PredictionId {
        self.last_id.0 += 1;
        let id = self.last_id;
        let prediction = Prediction::new(cause, trigger, now_ns);
        self.predictions.insert(id, Box::new(prediction));
        if cause != Cause::Episode {
            self.expiries.insert((after(now_ns, RULE_LIFE), id));
        }
        self.advice.push(Advice::Begin(id));
        id
    }

    fn begin_episode(&mut self, event: &Event, may_burst: bool) {
        let start = match event.op {
            Op::Launch | Op::Exec if event.errno == 0 => Start::Launch,
            _ if may_burst => Start::Burst,
            _ => return,
        };
        let table = Arc::clone(&self.table);
        let own = (table.find(&event.path)).and_then(|it| table.episode(start, it));
        let moved = (own.is_none() && event.op == Op::Exec)
            .then(|| table.namesake(event, |file| last_launch_ns(&table, file)))
            .flatten();
        let Some(episode) = own.or_else(|| table.episode(start, moved?)) else {
            return;
        };
        let trigger = trigger_of(&table, episode);
        let enclosing = || self.runs.live(event.pid);
        // One execve is seen twice, at its entry and at its end.
        let own = enclosing().next_back().filter(|run| run.pid == event.pid);
        let own = own.and_then(|run| self.predictions.get(&run.state));
        if own.is_some_and(|it| {
            it.trigger == trigger && it.progress.as_ref().is_some_and(|it| it.entering)
        }) {
            return;
        }
        let outer: Vec<PredictionId> = enclosing().map(|run| run.state).collect();
        // What an outer episode is fetching would pass for cached.
        let mut outers = outer.iter().filter_map(|id| self.predictions.get(id));
        let is_cold = outers.any(|it| it.has_found_missing);
        let container = event.flags.contains(Flags::CONTAINER).then(|| {
            let outer = outer
                .last()
                .and_then(|id| self.predictions.get(id)?.container.as_ref());
            Container {
                pid: event.pid,
                mounts: outer.map_or(Vec::new(), |it| it.mounts.clone()),
            }
        });
        let trigger = moved.map_or(trigger, |_| event.path.clone());
        let id = self.begin(Cause::Episode, trigger, event.time_ns);
        let mut progress = Progress::new(&table, episode);
        progress.entering = event.op == Op::Launch;
        moved.inspect(|&file| progress.relocate(file, &event.path));
        (self.predictions.entry(id)).and_modify(|it| {
            (it.progress, it.outer, it.container) = (Some(progress), outer, container)
        });
        self.runs.begin(event, start, id);
        if is_cold {
            (self.predictions.entry(id)).and_modify(|it| it.record_miss(MissKind::Data));
        }
        self.ask(id, HEAD_STEPS);
        self.changed.insert(id);
    }

    /// Tells each episode that the process takes part in what it did.
    fn follow(&mut self, event: &Event) {
        for run in self.runs.of(event.pid) {
            let Some(run) = self.runs.get_mut(run) else {
                continue;
            };
            let id = run.state;
            let prediction = self.predictions.get_mut(&id);
            let Some(progress) = prediction.and_then(|it| it.progress.as_mut()) else {
                continue;
            };
            let was_held = progress.is_held();
            if progress.observe(event) {
                let table = &progress.table;
                run.active_ns = event.time_ns;
                self.predecessors.retain(|it| it.id != id);
                let variants = &table.episodes[progress.episode as usize].variants;
                let has_followers = |&it: &usize| followers::likely(&variants[it]).next().is_some();
                // What followed it in its old place has probably moved too.
                let variant = progress.variant().filter(|_| progress.bindings.is_empty());
                let variant = variant.filter(has_followers);
                self.predecessors.extend(variant.map(|variant| Predecessor {
                    id,
                    table: Arc::clone(table),
                    episode: progress.episode,
                    variant,
                    due_ns: after(event.time_ns, FOLLOWER_DELAY),
                }));
            }
            if progress.has_more() {
                self.changed.insert(id);
            }
            if progress.is_held() && !was_held {
                self.advice.push(Advice::Hold(id));
                self.replan_within(id);
            }
        }
    }

    fn fire_rules(&mut self, event: &Event) {
        let table = Arc::clone(&self.table);
        let file: Option<FileId> = table.find(&event.path);
        for rule in self.contexts.of(&table, event).observe(&table, file) {
            let earlier = self.contexts.of(&table, event).predictions.get(&rule);
            let id = match earlier.copied() {
                Some(id) if self.predictions.contains_key(&id) => {
                    self.advice.push(Advice::Repeat(id));
                    id
                }
                _ => self.begin(Cause::Rule, event.path.clone(), event.time_ns),
            };
            self.contexts.of(&table, event).predictions.insert(rule, id);
            let steps = table.rules[rule as usize].steps.clone();
            self.advice
                .push(Advice::Fetch(id, Arc::clone(&table), steps));
        }
    }

    fn anticipate(&mut self, predecessor: &Predecessor, now_ns: i64) {
        self.cancel_expected();
        let table = &predecessor.table;
        let variants = &table.episodes[predecessor.episode as usize].variants;
        for follower in followers::likely(&variants[predecessor.variant]) {
            let id = self.begin(Cause::Follower, trigger_of(table, follower.episode), now_ns);
            let unplanned = Some((Arc::clone(table), *follower));
            (self.predictions.entry(id)).and_modify(|it| it.unplanned = unplanned);
            let samples = table.samples(follower.episode, follower.variant as usize);
            self.advice
                .push(Advice::Sample(id, Arc::clone(table), samples));
            self.expected.push(id);
        }
    }

    fn cancel_expected(&mut self) {
        for id in self.expected.drain(..) {
            (self.predictions.entry(id)).and_modify(|it| it.unplanned = None);
            self.advice.push(Advice::Cancel(id));
        }
    }

    /// Asks for up to `most` further steps, or past the first ones for samples while all is cached.
    fn ask(&mut self, id: PredictionId, most: usize) {
        // It is taken out, so that it can change while the outer ones are read.
        let Some(mut prediction) = self.predictions.remove(&id) else {
            return;
        };
        if let Some(progress) = &mut prediction.progress {
            if progress.take_withdrawal() {
                self.advice.push(Advice::Cancel(id));
                self.replan_within(id);
            }
            let outer: Vec<&Progress> = (prediction.outer.iter())
                .filter_map(|outer| self.predictions.get(outer))
                .filter_map(|outer| outer.progress.as_ref())
                .filter(|outer| Arc::ptr_eq(&outer.table, &progress.table) && !outer.is_held())
                .filter(|outer| outer.bindings == progress.bindings)
                .collect();
            let is_cached = prediction.miss == MissKind::None && most > HEAD_STEPS;
            if let Some(samples) = is_cached.then(|| progress.new_samples()).flatten() {
                (self.advice).push(Advice::Sample(id, Arc::clone(&progress.table), samples));
            }
            let steps = if is_cached {
                Vec::new()
            } else {
                progress.ask(&outer, most)
            };
            let table = &progress.table;
            if !steps.is_empty() {
                self.advice
                    .push(Advice::Fetch(id, Arc::clone(table), steps));
            }
        }
        let is_cold = prediction.miss > MissKind::None;
        if let Some((table, follower)) = prediction.unplanned.take_if(|_| is_cold) {
            let steps = followers::steps(&table, &follower).collect();
            self.advice.push(Advice::Fetch(id, table, steps));
        }
        self.predictions.insert(id, prediction);
    }

    /// Inner episodes leave out what an outer one asked for, so they take over when it backs out.
    fn replan_within(&mut self, outer: PredictionId) {
        for (&id, prediction) in &mut self.predictions {
            if let Some(progress) = &mut prediction.progress
                && prediction.outer.contains(&outer)
            {
                progress.start_over();
                self.changed.insert(id);
            }
        }
    }

    fn end_runs(&mut self) {
        while let Some((_, run)) = self.runs.next_ended() {
            self.end(run.state);
            self.replan_within(run.state);
        }
    }

    fn end(&mut self, id: PredictionId) {
        let ended = self.predictions.remove(&id);
        self.advice.extend(ended.map(|it| Advice::End(id, it)));
    }
}

/// When `program` was last launched, if it is a learned one's own path.
fn last_launch_ns(table: &IndexedTable, program: FileId) -> Option<i64> {
    let episode = &table.episodes[table.episode(Start::Launch, program)? as usize];
    let variants = episode
        .variants
        .iter()
        .filter(|_| episode.triggers[0] == program);
    variants.map(|it| it.seen_ns).max()
}

fn trigger_of(table: &IndexedTable, episode: u32) -> Name {
    let file = table.episodes[episode as usize].triggers[0];
    table.file(file).path.clone()
}
