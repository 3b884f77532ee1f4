//! The rules of `auto`: firm successors that no launch accounts for. The rest is [`engine::learn`].
//!
//! A rule's context can only be a process's latest files, and training must keep up with millions
//! of events a second. So this keeps just the two shortest contexts, each with one successor.

use engine::event::{Event, Flags, Op};
use engine::table::{AUTO, Micros};

use super::recent::Recent;
use super::{Key, Kind, Learned, Prediction, Predictor, Reference, Streams, blend};

pub(super) const KIND: Kind = Kind {
    name: AUTO,
    parameters: &[],
    build: |_, stream| Streams::boxed(RuleLearner::default(), stream),
};

/// What an observation still counts for after each later one.
const DECAY: f32 = 0.95;
/// A launch's episode accounts for what its processes refer to for this long.
const LAUNCH_NS: i64 = 30_000_000_000;
/// What comes round sooner than this is still in the cache.
const STILL_CACHED_NS: i64 = 60_000_000_000;
/// The next file alone is needed too soon to gain anything, so a rule runs this far ahead.
const MOST_STEPS: usize = 24;
const LEAST_FIRST: f32 = 0.7;
const LEAST_LATER: f32 = 0.5;

/// The successor of one context.
struct Successor {
    next: Key,
    right: f32,
    seen: f32,
    due: Micros,
    latest_ns: i64,
    /// How often the context came after a pause in which its files could leave the cache.
    returns: u32,
}

impl Successor {
    fn new(next: &Reference<'_>) -> Self {
        Self {
            next: next.file,
            right: 0.0,
            seen: 0.0,
            due: next.gap,
            latest_ns: next.event.time_ns,
            returns: 0,
        }
    }

    fn count(&mut self, next: &Reference<'_>) {
        let pause = next.event.time_ns.saturating_sub(self.latest_ns);
        self.latest_ns = next.event.time_ns;
        self.returns = self
            .returns
            .saturating_add((pause >= STILL_CACHED_NS).into());
        self.seen = self.seen * DECAY + 1.0;
        self.right *= DECAY;
        if self.next == next.file {
            self.right += 1.0;
            self.due = blend(self.due, next.gap);
        } else if self.right < self.seen * 0.5 {
            // The new successor starts with one miss against it, and not with all of the old ones.
            (self.next, self.due, self.right, self.seen) = (next.file, next.gap, 1.0, 2.0);
        }
    }

    /// One observation gives 0.67, two give 0.8.
    fn probability(&self) -> f32 {
        self.right / (self.seen + 0.5)
    }

    fn has_missed(&self) -> bool {
        self.seen - self.right > 0.1
    }
}

#[derive(Clone, Copy, Default)]
struct Process {
    before: Option<Key>,
    latest: Option<Key>,
    launched_ns: Option<i64>,
}

struct RuleLearner {
    after_one: Recent<Key, Successor>,
    /// Only where one file has proved too little.
    after_two: Recent<(Key, Key), Successor>,
    /// Whether the trace has timed launches, from which episodes are learned.
    has_launches: bool,
}

impl Default for RuleLearner {
    fn default() -> Self {
        Self {
            after_one: Recent::with_slots(19),
            after_two: Recent::with_slots(19),
            has_launches: false,
        }
    }
}

impl RuleLearner {
    /// The firmer of the two successors that apply.
    fn successor(&self, before: Option<Key>, latest: Key) -> Option<&Successor> {
        let long = before.and_then(|before| self.after_two.get(&(before, latest)));
        (self.after_one.get(&latest).into_iter().chain(long))
            .max_by(|a, b| a.probability().total_cmp(&b.probability()))
    }

    /// Follows successors from a context for as long as the whole chain is likely.
    fn chain(&self, mut before: Option<Key>, mut latest: Key, chain: &mut Vec<Prediction>) {
        let (start, mut steady, mut due) = (latest, 1.0, 0_u32);
        for within in 1..=MOST_STEPS as u16 {
            let Some(successor) = self.successor(before, latest) else {
                return;
            };
            // The doubt about a short record is shared by the links of one sequence, so it counts
            // once; their misses multiply.
            let probability = steady * successor.probability();
            steady *= successor.right / successor.seen;
            due = due.saturating_add(successor.due.0);
            if probability < LEAST_LATER || successor.probability() < LEAST_FIRST {
                return;
            }
            if successor.next != start && chain.iter().all(|step| step.file != successor.next) {
                chain.push(Prediction {
                    file: successor.next,
                    probability,
                    due: Micros(due),
                    within,
                });
            }
            (before, latest) = (Some(latest), successor.next);
        }
    }

    /// Any rule makes the agent wake for opens, so beside episodes it must promise a cold file.
    fn is_worth_a_rule(&self, successor: &Successor) -> bool {
        successor.probability() >= LEAST_FIRST && (!self.has_launches || successor.returns >= 2)
    }
}

impl Predictor for RuleLearner {
    type Context = Process;

    fn begin(&mut self, parent: Option<&Process>) -> Process {
        Process {
            launched_ns: parent.and_then(|parent| parent.launched_ns),
            ..Process::default()
        }
    }

    fn predict(&mut self, process: &Process, predictions: &mut Vec<Prediction>) {
        if let Some(latest) = process.latest {
            self.chain(process.before, latest, predictions);
        }
    }

    fn learn(&mut self, process: &mut Process, next: &Reference<'_>) {
        let is_ours = !self.ignores(process, next.event);
        let Some(latest) = process.latest.filter(|_| is_ours) else {
            return;
        };
        let short = self.after_one.entry(latest, || Successor::new(next));
        short.count(next);
        if let Some(before) = process.before.filter(|_| short.has_missed()) {
            let long = self
                .after_two
                .entry((before, latest), || Successor::new(next));
            long.count(next);
        }
    }

    fn ignores(&self, process: &Process, event: &Event) -> bool {
        (process.launched_ns)
            .is_some_and(|launched| event.time_ns.saturating_sub(launched) < LAUNCH_NS)
    }

    fn advance(&mut self, process: &mut Process, next: &Reference<'_>) {
        process.before = process.latest.replace(next.file);
        if next.event.op == Op::Exec && !next.event.flags.contains(Flags::UNTIMED) {
            process.launched_ns = Some(next.event.time_ns);
            self.has_launches = true;
        }
    }

    fn rules(&self, emit: &mut dyn FnMut(Learned)) {
        let short = (self.after_one.iter()).map(|(&latest, successor)| (None, latest, successor));
        let long = (self.after_two.iter())
            .filter(|((_, latest), successor)| {
                let said =
                    |short: &Successor| short.next == successor.next && self.is_worth_a_rule(short);
                !self.after_one.get(latest).is_some_and(said)
            })
            .map(|(&(before, latest), successor)| (Some(before), latest, successor));
        for (before, latest, successor) in short.chain(long) {
            if self.is_worth_a_rule(successor) {
                let mut predictions = Vec::new();
                self.chain(before, latest, &mut predictions);
                emit(Learned {
                    context: before.into_iter().chain([latest]).collect(),
                    predictions,
                    support: successor.returns.saturating_add(successor.right as u32),
                });
            }
        }
    }

    fn bytes(&self) -> usize {
        self.after_one.bytes() + self.after_two.bytes()
    }
}
