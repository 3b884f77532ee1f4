//! Launches and bursts: which episode has begun, and what it asks for as its program goes on.

use std::sync::Arc;

use super::state::{Planner, Predecessor};
use crate::event::{Comm, Event, Flags, Op};
use crate::mount::Container;
use crate::plan::advice::Advice;
use crate::plan::followers;
use crate::plan::index::IndexedTable;
use crate::plan::prediction::Prediction;
use crate::plan::progress::Progress;
use crate::runs::RunId;
use crate::schedule::PredictionId;
use crate::table::{FileId, Start};
use crate::time::after;
use crate::tuning::plan::{AHEAD_BYTES, FOLLOWER_DELAY, HEAD_STEPS};
use crate::{Mount, Name, Source};

impl Planner {
    pub(super) fn begin_episode(&mut self, event: &Event, may_burst: bool) {
        let start = match event.op {
            Op::Launch | Op::Exec if event.errno == 0 => Start::Launch,
            _ if may_burst => Start::Burst,
            _ => return,
        };
        let table = Arc::clone(&self.table);
        let own = (table.find(&event.path)).and_then(|it| table.episode(start, it, event.uid));
        let moved = (own.is_none() && event.op == Op::Exec)
            .then(|| table.namesake(event, |file| last_launch_ns(&table, file, event.uid)))
            .flatten();
        let Some(episode) = own.or_else(|| table.episode(start, moved?, event.uid)) else {
            return;
        };
        let trigger = table.trigger(episode).clone();
        let enclosing = || self.runs.live(event.pid);
        // One execve is seen twice, at its entry and at its end.
        let own = enclosing().next_back().filter(|run| run.pid == event.pid);
        let own = own.and_then(|run| self.registry.predictions.get(&run.state));
        if own.is_some_and(|it| {
            it.trigger == trigger && it.progress.as_ref().is_some_and(|it| it.entering)
        }) {
            return;
        }
        let outer: Vec<PredictionId> = enclosing().map(|run| run.state).collect();
        // What an outer episode is fetching would pass for cached, at the program's first run.
        let mut outers = outer
            .iter()
            .filter_map(|id| self.registry.predictions.get(id));
        let program = table.episodes[episode as usize].triggers[0];
        let is_cold = outers.any(|it| {
            it.missing_files > 0
                && it
                    .progress
                    .as_ref()
                    .is_none_or(|it| !it.has_opened(table.file(program)))
        });
        let container = event.flags.contains(Flags::CONTAINER).then(|| {
            let outer = outer
                .last()
                .and_then(|id| self.registry.predictions.get(id)?.container.as_ref());
            Container {
                pid: event.pid,
                mounts: outer.map_or(Vec::new(), |it| it.mounts.clone()),
            }
        });
        let trigger = moved.map_or(trigger, |_| event.path.clone());
        let mut progress = Progress::new(&table, episode);
        progress.entering = event.op == Op::Launch;
        moved.inspect(|&file| progress.relocate(file, &event.path));
        let (source, program) = match start {
            Start::Launch => (Source::Launches, Comm::new(trigger.file_name())),
            Start::Burst => (Source::Bursts, event.comm),
        };
        let id = self.registry.begin(Prediction {
            program,
            is_own: table.episodes[episode as usize].user == event.uid,
            container,
            progress: Some(progress),
            outer,
            is_cold,
            ..Prediction::new(source, trigger, event.into(), event.time_ns)
        });
        self.runs.begin(event, start, id);
        self.ask(id, HEAD_STEPS);
        self.changed.insert(id);
    }

    /// Tells each episode that the process takes part in what it did. Returns whether any of them
    /// has foreseen the file.
    pub(super) fn follow(&mut self, event: &Event) -> bool {
        let mut is_foreseen = false;
        for run in self.runs.of(event.pid) {
            let Some(run) = self.runs.get_mut(run) else {
                continue;
            };
            let id = run.state;
            let prediction = self.registry.predictions.get_mut(&id);
            let Some(progress) = prediction.and_then(|it| it.progress.as_mut()) else {
                continue;
            };
            let before = (progress.is_held(), progress.hits, progress.is_in_doubt);
            let outcome = progress.observe(event);
            is_foreseen |= outcome.is_foreseen;
            if outcome.is_new {
                let table = &progress.table;
                run.active_ns = event.time_ns;
                self.predecessors.retain(|it| it.id != id);
                let variants = &table.episodes[progress.episode as usize].variants;
                let has_followers = |&it: &usize| followers::likely(&variants[it]).next().is_some();
                // What followed it in its old place has probably moved too.
                let variant = progress.variant().filter(|_| progress.bindings.is_empty());
                let is_own = table.episodes[progress.episode as usize].user == event.uid;
                let variant = variant.filter(has_followers).filter(|_| is_own);
                self.predecessors.extend(variant.map(|variant| Predecessor {
                    id,
                    user: event.into(),
                    table: Arc::clone(table),
                    episode: progress.episode,
                    variant,
                    due_ns: after(event.time_ns, FOLLOWER_DELAY),
                }));
            }
            if progress.has_more() {
                self.changed.insert(id);
            }
            if before != (progress.is_held(), progress.hits, progress.is_in_doubt) {
                self.registry.advice.push(Advice::Change(id));
            }
            if progress.is_held() && !before.0 {
                self.replan_within(id);
            }
        }
        is_foreseen
    }

    /// Asks for up to `most` further steps, or past the first ones for samples while all is cached.
    pub(super) fn ask(&mut self, id: PredictionId, most: usize) {
        // It is taken out, so that it can change while the outer ones are read.
        let Some(mut prediction) = self.registry.predictions.remove(&id) else {
            return;
        };
        if let Some(progress) = &mut prediction.progress {
            if progress.take_withdrawal() {
                self.registry.advice.push(Advice::Cancel(id));
                self.replan_within(id);
            }
            let outer: Vec<&Progress> = (prediction.outer.iter())
                .filter_map(|outer| self.registry.predictions.get(outer))
                // Root may be refused what its child may read.
                .filter(|outer| outer.user.uid == prediction.user.uid)
                .filter_map(|outer| outer.progress.as_ref())
                .filter(|outer| Arc::ptr_eq(&outer.table, &progress.table) && !outer.is_held())
                .filter(|outer| outer.bindings == progress.bindings)
                .collect();
            let is_cached = !prediction.is_cold && most > HEAD_STEPS;
            if let Some(samples) = is_cached.then(|| progress.new_samples()).flatten() {
                (self.registry.advice).push(Advice::Sample(
                    id,
                    Arc::clone(&progress.table),
                    samples,
                ));
            }
            let steps = if is_cached {
                Vec::new()
            } else {
                progress.ask(&outer, most, self.window_bytes())
            };
            let table = &progress.table;
            if !steps.is_empty() {
                self.registry
                    .advice
                    .push(Advice::Fetch(id, Arc::clone(table), steps));
            }
        }
        let is_cold = prediction.is_cold;
        if let Some((table, follower)) = prediction.unplanned.take_if(|_| is_cold) {
            let steps = followers::steps(&table, &follower).collect();
            self.registry.advice.push(Advice::Fetch(id, table, steps));
        }
        self.registry.predictions.insert(id, prediction);
    }

    /// How far the episode that has been taken out may ask beyond its program.
    fn window_bytes(&self) -> u64 {
        let others = self.registry.predictions.values();
        let others = others.filter(|it| it.progress.as_ref().is_some_and(Progress::is_ahead));
        let share = |bytes| bytes / (1 + others.count() as u64);
        self.ahead_bytes.map_or(u64::MAX, share).min(AHEAD_BYTES)
    }

    /// Inner episodes leave out what an outer one asked for, so they take over when it backs out.
    pub(super) fn replan_within(&mut self, outer: PredictionId) {
        for (&id, prediction) in &mut self.registry.predictions {
            if let Some(progress) = &mut prediction.progress
                && prediction.outer.contains(&outer)
            {
                progress.start_over();
                self.changed.insert(id);
            }
        }
    }

    /// Takes in the size at which a file has been found that was learned at another.
    pub fn record_size(&mut self, id: PredictionId, path: &Name, size: u64) {
        if let Some(progress) =
            (self.registry.predictions.get_mut(&id)).and_then(|it| it.progress.as_mut())
        {
            progress.record_size(path, size);
            self.changed.insert(id);
        }
    }

    /// Takes the mounts of a prediction's container, before which nothing there could be fetched.
    pub fn set_container_mounts(&mut self, id: PredictionId, mounts: Vec<Mount>) {
        self.change_container(id, |container| container.mounts = mounts);
    }

    /// A container's files are reached through one of its processes, which must not be `ended`.
    pub(super) fn replace_process(&mut self, run: RunId, ended: u32) {
        let id = self.runs.get(run).map(|it| it.state);
        let container = id.and_then(|id| self.registry.predictions.get(&id)?.container.as_ref());
        let is_lost = container.is_some_and(|it| it.pid == ended);
        if let Some((id, pid)) = id.zip(is_lost.then(|| self.runs.member(run)).flatten()) {
            self.change_container(id, |container| container.pid = pid);
        }
    }

    fn change_container(&mut self, id: PredictionId, change: impl FnOnce(&mut Container)) {
        self.ask_again(id, |it| {
            if let Some(container) = &mut it.container {
                change(container);
            }
        });
    }

    /// Has a prediction find its files by their paths alone.
    pub fn distrust_inodes(&mut self, id: PredictionId) {
        self.ask_again(id, |it| it.distrusts_inodes = true);
    }

    fn ask_again(&mut self, id: PredictionId, change: impl FnOnce(&mut Prediction)) {
        if let Some(prediction) = self.registry.predictions.get_mut(&id) {
            change(prediction);
            prediction.progress.as_mut().map(Progress::withdraw);
            self.ask(id, HEAD_STEPS);
            self.changed.insert(id);
        }
    }
}

/// When `program` was last launched, if it is a learned one's own path.
fn last_launch_ns(table: &IndexedTable, program: FileId, user: u32) -> Option<i64> {
    let episode = &table.episodes[table.episode(Start::Launch, program, user)? as usize];
    let variants = episode
        .variants
        .iter()
        .filter(|_| episode.triggers[0] == program);
    variants.map(|it| it.seen_ns).max()
}
