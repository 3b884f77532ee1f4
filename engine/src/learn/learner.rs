//! Follows the occurrences of episodes, and learns from each when it ends.

use foldhash::HashMap;

use super::episode::{EpisodeModel, Key};
use super::export;
use super::followers::{self, LaunchGroup, Timelines};
use super::observation::{Limit, Observation};
use crate::Name;
use crate::event::{Event, Op};
use crate::runs::{Run, Runs};
use crate::table::{Builder, Micros, Start, Table};
use crate::tuning::learn::{
    MAX_LEARNED_STEPS, MAX_OBSERVED_BYTES, MAX_TRACKED_PROCESSES, MIN_BURST_STEPS,
};

/// One occurrence of an episode, while it lasts.
#[derive(Clone, Debug)]
pub(super) struct Occurrence {
    trigger: Name,
    user: u32,
    /// The name that execve was given, where it is another.
    alias: Option<Name>,
    group: LaunchGroup,
    observation: Observation,
}

/// Events in, the episodes of a table out.
#[derive(Clone, Debug, Default)]
pub struct Learner {
    pub(super) episodes: HashMap<Key, EpisodeModel>,
    pub(super) runs: Runs<Occurrence>,
    /// The path that each process has passed to an execve that is under way.
    pub(super) entering: HashMap<u32, Name>,
    pub(super) timelines: Timelines,
    /// The last number given to a variant.
    pub(super) serial: u64,
    pub(super) step_count: usize,
    pub(super) is_resting: bool,
}

impl Learner {
    /// Goes on from what `table` holds.
    pub fn resume(table: &Table) -> Self {
        let mut learner = Self::default();
        (learner.episodes, learner.serial) = export::import(table);
        learner.step_count = learner
            .episodes
            .values()
            .map(EpisodeModel::step_count)
            .sum();
        learner.timelines = Timelines::resume(&learner.episodes);
        learner
    }

    /// Takes the next event of the current host. Files that [`crate::filter`] rejects are left out.
    pub fn observe(&mut self, event: &Event) {
        let event = &*event.as_learned();
        self.runs.expire(event.time_ns);
        let may_burst = self.runs.note(event);
        self.learn_ended();
        if event.path.is_empty() {
            if event.op == Op::Exit {
                self.entering.remove(&event.pid);
            } else if matches!(event.op, Op::Rest | Op::Watch) {
                self.is_resting = event.op == Op::Rest;
                (self.runs.values_mut()).for_each(|it| it.state.observation.observe_marker(event));
            }
            return;
        }
        if !crate::filter::keeps(event) && event.op != Op::Exec && event.op != Op::Launch {
            return;
        }
        match event.op {
            Op::Launch => {
                if self.entering.len() >= MAX_TRACKED_PROCESSES {
                    self.entering.clear();
                }
                self.entering.insert(event.pid, event.path.clone());
            }
            Op::Exec if event.errno == 0 => self.begin(event, Start::Launch),
            _ if may_burst => self.begin(event, Start::Burst),
            _ => {}
        }
        for id in self.runs.of(event.pid) {
            if let Some(run) = self.runs.get_mut(id)
                && run.state.observation.observe(event)
            {
                run.active_ns = event.time_ns;
            }
        }
    }

    /// Ends the current host's events: its pids and times say nothing about the next one's.
    pub fn end_stream(&mut self) {
        self.runs.end_all();
        self.learn_ended();
        self.entering.clear();
        self.is_resting = false;
        self.timelines = Timelines::default();
    }

    /// Adds the episodes to a table that has none.
    pub fn export(mut self, builder: &mut Builder) {
        self.end_stream();
        export::export(self.episodes, builder);
    }

    fn begin(&mut self, event: &Event, start: Start) {
        let asked = self
            .entering
            .remove(&event.pid)
            .filter(|_| start == Start::Launch);
        let key = (start, event.path.clone(), event.uid);
        if self
            .episodes
            .get_mut(&key)
            .is_some_and(|episode| !episode.wants_observation(event.time_ns))
        {
            return;
        }
        let is_nested = self.runs.live(event.pid).any(|run| run.pid != event.pid);
        let group = match is_nested {
            true => LaunchGroup::ChildrenOf(event.ppid),
            false => LaunchGroup::TopLevel,
        };
        let alias = asked.filter(|asked| *asked != event.path);
        let mut observation = Observation::new(event.time_ns, Limit::Total(MAX_OBSERVED_BYTES));
        if self.is_resting {
            observation.gaps.open(Micros(0));
        }
        if let Some(path) = &alias {
            observation.observe(&Event {
                time_ns: event.time_ns,
                op: Op::Lookup,
                path: path.clone(),
                ..Event::default()
            });
        }
        self.runs.begin(
            event,
            start,
            Occurrence {
                trigger: key.1,
                user: key.2,
                alias,
                group,
                observation,
            },
        );
    }

    fn learn_ended(&mut self) {
        while let Some((_, run)) = self.runs.next_ended() {
            self.learn(*run);
        }
    }

    fn learn(&mut self, run: Run<Occurrence>) {
        let Occurrence {
            trigger,
            user,
            alias,
            group,
            mut observation,
        } = run.state;
        let (gaps, was_watched) = (
            std::mem::take(&mut observation.gaps),
            observation.was_watched,
        );
        let steps = observation.into_steps();
        if !was_watched || run.start == Start::Burst && steps.len() < MIN_BURST_STEPS {
            return;
        }
        let key = (run.start, trigger, user);
        self.inherit(&key);
        let episode = self.episodes.entry(key.clone()).or_default();
        self.step_count -= episode.step_count();
        let steps = episode.complete(steps, &gaps);
        let matched = episode.learn(steps, alias, run.active_ns, &mut self.serial);
        self.step_count += episode.step_count();
        if run.start == Start::Launch {
            let launch = followers::Launch {
                key,
                matched,
                pid: run.pid,
                began_ns: run.began_ns,
                ended_ns: run.active_ns,
            };
            self.timelines.add(group, launch, &mut self.episodes);
        }
        if self.step_count > MAX_LEARNED_STEPS {
            self.forget_oldest();
        }
    }

    /// Frees a quarter of the room, so that the sort is seldom needed. A user loses nothing of an
    /// equal share.
    pub(super) fn forget_oldest(&mut self) {
        let mut steps_of: HashMap<u32, usize> = HashMap::default();
        let mut by_age: Vec<(bool, i64, Key)> = Vec::new();
        for (key, episode) in &self.episodes {
            *steps_of.entry(key.2).or_default() += episode.step_count();
            by_age.push((episode.has_recurred(), episode.seen_ns(), key.clone()));
        }
        by_age.sort_unstable();
        let room = MAX_LEARNED_STEPS / 4 * 3;
        let share = room / steps_of.len().max(1);
        for (_, _, key) in by_age {
            let own = steps_of.entry(key.2).or_default();
            if self.step_count > room && *own > share {
                let freed = self.episodes.remove(&key).map_or(0, |it| it.step_count());
                (*own, self.step_count) = (*own - freed, self.step_count - freed);
            }
        }
    }
}
