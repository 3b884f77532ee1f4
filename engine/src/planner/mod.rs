//! What a table asks for after some events.
//!
//! The agent and the simulator both run this code, so a simulated result is a statement about
//! what ships. The [`Planner`] knows nothing of devices; [`requests`] decides which of its wants
//! are worth their cost on one.

mod belief;
mod guess;
mod index;
pub mod requests;
mod rules;
mod runs;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use self::guess::Guess;
use self::index::Index;
use self::rules::Contexts;
pub use self::runs::{Run, RunId, Runs};
use crate::event::{Event, Op};
use crate::table::{FileId, Start, Step, Table};

/// How long an episode must have opened nothing new before its followers are fetched.
const SETTLED_NS: i64 = 150_000_000;
/// How many steps go out with the trigger itself, so that the device starts at once.
const HEAD_STEPS: usize = 8;

/// The part of the table that a want comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Cause {
    /// This episode has begun.
    Episode(u32),
    /// This episode tends to follow the one that just ran. Nobody is waiting yet.
    Follower(u32),
    /// This rule's context was seen.
    Rule(u32),
    /// The machine has started. The planner itself never asks for [`Table::startup`].
    Startup,
}

impl Cause {
    /// Whether the want is for a program that has not started.
    pub fn is_early(self) -> bool {
        matches!(self, Self::Follower(_) | Self::Startup)
    }
}

/// A step to take now, with its probability as it stands after the events so far.
#[derive(Clone, Debug, PartialEq)]
pub struct Want {
    pub run: RunId,
    pub cause: Cause,
    pub step: Step,
}

/// One instruction from the planner.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Advice {
    /// A trigger was seen.
    Begin(RunId, Cause),
    Fetch(Want),
    /// The program has opened one of the first files that were predicted.
    Confirm(RunId),
    /// The program has left the prediction. Keep this run's wants from the device for now.
    Hold(RunId),
    /// The program is back on the prediction.
    Resume(RunId),
    /// Drop the wants of this run that have not reached the device.
    Cancel(RunId),
    /// The run is over, and has been cancelled: what it has not used by now was wasted.
    End(RunId),
}

/// Follows the processes of one host through one table.
#[derive(Debug)]
pub struct Planner {
    table: Arc<Table>,
    index: Index,
    runs: Runs<Guess>,
    contexts: Contexts,
    /// Runs that may have more to ask for.
    changed: Vec<RunId>,
    /// Episodes whose followers are still to be asked for.
    settling: Vec<Settling>,
    /// The wants for the followers of the latest episode.
    anticipation: Option<RunId>,
    /// Another planner has taken over; this one only sees its runs to their end.
    superseded: bool,
}

#[derive(Debug)]
struct Settling {
    run: RunId,
    episode: u32,
    variant: usize,
    at_ns: i64,
}

impl Planner {
    pub fn new(table: Arc<Table>) -> Self {
        Self {
            index: Index::new(&table),
            contexts: Contexts::new(&table),
            table,
            runs: Runs::default(),
            changed: Vec::new(),
            settling: Vec::new(),
            anticipation: None,
            superseded: false,
        }
    }

    pub fn table(&self) -> &Arc<Table> {
        &self.table
    }

    /// Takes over all new triggers from `old`, which goes on with the episodes under way.
    pub fn supersede(&mut self, old: &mut Self) {
        old.superseded = true;
        old.settling.clear();
        self.anticipation = old.anticipation.take();
        self.runs.number_after(&old.runs);
    }

    /// Whether any episode is under way.
    pub fn is_following(&self) -> bool {
        self.runs.deadline_ns().is_some()
    }

    /// Takes the next event, unfiltered, and appends all that it calls for.
    pub fn observe(&mut self, event: &Event, advice: &mut Vec<Advice>) {
        self.tick(event.time_ns, advice);
        self.note(event, advice);
        self.flush(advice);
    }

    /// Takes the next event and appends only what is urgent; [`Self::flush`] appends the rest.
    pub fn note(&mut self, event: &Event, advice: &mut Vec<Advice>) {
        let may_burst = self.runs.note(event);
        if !event.path.is_empty() && (!self.table.filtered || crate::filter::keeps(event)) {
            let file = self.index.file(&event.path);
            if let Some(file) = file.filter(|_| !self.superseded) {
                self.begin(event, file, may_burst, advice);
            }
            self.follow(event, file, advice);
            if event.is_reference() && !self.superseded {
                self.contexts.observe(&self.table, event.pid, file, advice);
            }
        } else if event.op == Op::Exit {
            self.contexts.forget(event.pid, advice);
        }
        self.retire(advice);
    }

    /// Appends what the events since the last call have made likely or brought within reach.
    pub fn flush(&mut self, advice: &mut Vec<Advice>) {
        self.changed.sort_unstable();
        self.changed.dedup();
        for id in std::mem::take(&mut self.changed) {
            self.advise(id, usize::MAX, advice);
        }
    }

    /// When [`Self::tick`] should next be called if no event comes first.
    pub fn deadline_ns(&self) -> Option<i64> {
        let settled = self.settling.iter().map(|settling| settling.at_ns);
        settled.chain(self.runs.deadline_ns()).min()
    }

    /// Appends what the passing of time calls for.
    pub fn tick(&mut self, now_ns: i64, advice: &mut Vec<Advice>) {
        let due = self
            .settling
            .extract_if(.., |settling| settling.at_ns <= now_ns);
        if let Some(latest) =
            due.max_by_key(|settling| (settling.at_ns, std::cmp::Reverse(settling.run)))
        {
            let run = self.runs.reserve_id();
            advice.extend(self.anticipation.replace(run).map(Advice::Cancel));
            let variant = &self.table.episodes[latest.episode as usize].variants[latest.variant];
            guess::anticipate(&self.table, variant, run, advice);
        }
        self.runs.expire(now_ns);
        self.retire(advice);
    }

    /// Forgets which programs were expected next, as when their disk may have gone.
    pub fn drop_expectations(&mut self, advice: &mut Vec<Advice>) {
        self.settling.clear();
        advice.extend(self.anticipation.take().map(Advice::Cancel));
    }

    fn begin(&mut self, event: &Event, file: FileId, may_burst: bool, advice: &mut Vec<Advice>) {
        let start = match event.op {
            Op::Launch | Op::Exec if event.errno == 0 => Start::Launch,
            _ if may_burst => Start::Burst,
            _ => return,
        };
        let Some(episode) = self.index.episode(start, file) else {
            return;
        };
        // One execve is seen twice, at its entry and at its end.
        let innermost = self
            .runs
            .of(event.pid)
            .last()
            .and_then(|id| self.runs.get(id));
        if innermost.is_some_and(|run| {
            run.pid == event.pid && run.state.episode == episode && run.state.entering
        }) {
            return;
        }
        let mut guess = Guess::new(&self.table, episode, self.runs.of(event.pid).collect());
        guess.entering = event.op == Op::Launch;
        let id = self.runs.begin(event, start, guess);
        advice.push(Advice::Begin(id, Cause::Episode(episode)));
        self.advise(id, HEAD_STEPS, advice);
        self.changed.push(id);
    }

    /// Tells each run that the process belongs to what it did.
    fn follow(&mut self, event: &Event, file: Option<FileId>, advice: &mut Vec<Advice>) {
        for id in self.runs.of(event.pid) {
            let Some(run) = self.runs.get_mut(id) else {
                continue;
            };
            let guess = &mut run.state;
            let (was_held, hits) = (guess.is_held(), guess.hits);
            let is_news = guess.observe(&self.index, event, file);
            if guess.is_held() != was_held {
                advice.push(if was_held {
                    Advice::Resume(id)
                } else {
                    Advice::Hold(id)
                });
            }
            if guess.hits > hits {
                advice.push(Advice::Confirm(id));
            }
            if guess.has_more() && self.changed.last() != Some(&id) {
                self.changed.push(id);
            }
            let newly_held = guess.is_held() && !was_held;
            if is_news {
                run.active_ns = event.time_ns;
            }
            if is_news && !self.superseded {
                self.settling.retain(|settling| settling.run != id);
                self.settling
                    .extend(guess.leading_to_more(&self.table).map(|variant| Settling {
                        run: id,
                        episode: guess.episode,
                        variant,
                        at_ns: event.time_ns.saturating_add(SETTLED_NS),
                    }));
            }
            if newly_held {
                self.reconsider_within(id);
            }
        }
    }

    fn advise(&mut self, id: RunId, most: usize, advice: &mut Vec<Advice>) {
        let Some(mut run) = self.runs.take(id) else {
            return;
        };
        let withdrawn = run.state.withdraw_if_refuted();
        advice.extend(withdrawn.then_some(Advice::Cancel(id)));
        let outer: Vec<&Guess> = (run.state.outer.iter())
            .filter_map(|&outer| Some(&self.runs.get(outer)?.state))
            .filter(|guess| !guess.is_held())
            .collect();
        let cause = Cause::Episode(run.state.episode);
        let steps = run.state.ask(&self.table, &self.index, &outer, most);
        advice.extend(steps.into_iter().map(|step| {
            Advice::Fetch(Want {
                run: id,
                cause,
                step,
            })
        }));
        self.runs.put_back(id, run);
        if withdrawn {
            self.reconsider_within(id);
        }
    }

    /// Inner runs leave out what an outer one asked for, so they take over when it backs out.
    fn reconsider_within(&mut self, outer: RunId) {
        for (id, run) in self
            .runs
            .iter_mut()
            .filter(|(_, run)| run.state.outer.contains(&outer))
        {
            run.state.start_over();
            self.changed.push(id);
        }
    }

    fn retire(&mut self, advice: &mut Vec<Advice>) {
        while let Some((id, _)) = self.runs.next_ended() {
            advice.extend([Advice::Cancel(id), Advice::End(id)]);
            self.reconsider_within(id);
        }
    }
}
