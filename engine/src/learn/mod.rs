//! Learns whole episodes: all that a program and its descendants read after a launch, or that a
//! running program reads in a burst, in order of need.
//!
//! Knowing the next file wins little, since it is needed within a millisecond. Knowing the next
//! thousand lets the device work on all of them at once.

mod export;
mod followers;
mod habit;
mod merge;
mod sighting;
#[cfg(test)]
mod tests;

use foldhash::HashMap;

use self::followers::{Circle, Timelines};
use self::habit::Habit;
use self::sighting::Sighting;
use crate::Name;
use crate::event::{Event, Op};
use crate::runs::{Run, Runs};
use crate::table::{Action, Builder, Micros, Start, Table, Version};

/// When the model has more steps than this, the episodes seen longest ago are forgotten.
const MAX_STEPS: usize = 400_000;
/// A burst of fewer steps is not worth a trigger.
const MIN_BURST_STEPS: usize = 4;
/// Pending execve calls, for traces that record no exits.
const MAX_ENTERING: usize = 4096;

/// What identifies an episode.
type Key = (Start, Name);

/// A table's step, with its file in place of a number.
#[derive(Clone, Debug)]
struct Need {
    path: Name,
    version: Option<Version>,
    inode: Option<u32>,
    action: Action,
    probability: f32,
    due: Micros,
}

/// One occurrence of an episode, while it lasts.
#[derive(Clone, Debug)]
struct Occurrence {
    trigger: Name,
    /// The name that execve was given, where it is another.
    alias: Option<Name>,
    circle: Circle,
    sighting: Sighting,
}

/// Events in, the episodes of a table out.
#[derive(Clone, Debug, Default)]
pub struct Learner {
    habits: HashMap<Key, Habit>,
    runs: Runs<Occurrence>,
    /// The path that each process has passed to an execve that is under way.
    entering: HashMap<u32, Name>,
    timelines: Timelines,
    /// The last number given to a variant.
    serial: u64,
    steps: usize,
}

impl Learner {
    /// Goes on from what `table` holds.
    pub fn resume(table: &Table) -> Self {
        let mut learner = Self::default();
        (learner.habits, learner.serial) = export::import(table);
        learner.steps = learner.habits.values().map(Habit::steps).sum();
        learner.timelines = Timelines::resume(&learner.habits);
        learner
    }

    /// Takes the next event of the current host. Files that [`crate::filter`] rejects are left out.
    pub fn observe(&mut self, event: &Event) {
        self.runs.expire(event.time_ns);
        let may_burst = self.runs.note(event);
        self.learn_ended();
        if event.path.is_empty() {
            if event.op == Op::Exit {
                self.entering.remove(&event.pid);
            }
            return;
        }
        if !crate::filter::keeps(event) && event.op != Op::Exec && event.op != Op::Launch {
            return;
        }
        match event.op {
            Op::Launch => {
                if self.entering.len() >= MAX_ENTERING {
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
                && run.state.sighting.observe(event)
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
        self.timelines = Timelines::default();
    }

    /// Adds the episodes to a table that has none.
    pub fn export(mut self, builder: &mut Builder) {
        self.end_stream();
        export::export(self.habits, builder);
    }

    fn begin(&mut self, event: &Event, start: Start) {
        let asked = self
            .entering
            .remove(&event.pid)
            .filter(|_| start == Start::Launch);
        let key = (start, event.path.clone());
        if self
            .habits
            .get_mut(&key)
            .is_some_and(|habit| !habit.wants_sighting(event.time_ns))
        {
            return;
        }
        let mut enclosing = self.runs.of(event.pid).filter_map(|id| self.runs.get(id));
        let circle = match enclosing.any(|run| run.pid != event.pid) {
            true => Circle::ChildrenOf(event.ppid),
            false => Circle::TopLevel,
        };
        let alias = asked.filter(|asked| *asked != event.path);
        let sighting = Sighting::new(event.time_ns, alias.as_ref());
        self.runs.begin(
            event,
            start,
            Occurrence {
                trigger: key.1,
                alias,
                circle,
                sighting,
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
            alias,
            circle,
            sighting,
        } = run.state;
        let needs = sighting.into_needs();
        if run.start == Start::Burst && needs.len() < MIN_BURST_STEPS {
            return;
        }
        let key = (run.start, trigger);
        let habit = self.habits.entry(key.clone()).or_default();
        self.steps -= habit.steps();
        let seen = habit.learn(needs, alias, run.active_ns, &mut self.serial);
        self.steps += habit.steps();
        if run.start == Start::Launch {
            let launch = followers::Launch {
                key,
                seen,
                pid: run.pid,
                began_ns: run.began_ns,
                ended_ns: run.active_ns,
            };
            self.timelines.add(circle, launch, &mut self.habits);
        }
        if self.steps > MAX_STEPS {
            self.forget_oldest();
        }
    }

    /// Frees a quarter of the room, so that the sort is seldom needed.
    fn forget_oldest(&mut self) {
        let mut by_age: Vec<(bool, i64, Key)> = (self.habits.iter())
            .map(|(key, habit)| (habit.has_recurred(), habit.seen_ns(), key.clone()))
            .collect();
        by_age.sort_unstable();
        for (_, _, key) in by_age {
            if self.steps <= MAX_STEPS / 4 * 3 {
                break;
            }
            self.steps -= self.habits.remove(&key).map_or(0, |habit| habit.steps());
        }
    }
}
