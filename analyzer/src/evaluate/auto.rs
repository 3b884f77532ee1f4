//! `auto`, as the service runs it: the engine's planner on a table that is trained on the past.
//!
//! Every file is taken to be cold, so the planner asks for all that it would. Its guess at a
//! process's next reference is the next file that it has asked for.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use engine::event::{Event, Flags, Op};
use engine::plan::{Advice, IndexedTable, Planner};
use engine::schedule::{Check, PredictionId};
use engine::steps_of;
use engine::table::{File, Micros, Step, Stream};
use foldhash::HashMap;

use crate::predictors::recent::Recent;
use crate::predictors::{Key, Learned, Model, Prediction, ProcessIds, Spec};
use crate::train::Options;
use crate::train::retrainer::Retrainer;

/// From one event to the next in a trace without times, as in a simulation.
const UNTIMED_STEP: Duration = Duration::from_millis(1);

/// The files that one prediction has asked for, in order. Those that were opened are gone.
#[derive(Default)]
struct Asked {
    files: Vec<Option<Prediction>>,
    /// Where to go on after each file.
    next: HashMap<Key, usize>,
}

pub(super) struct Auto {
    retrainer: Retrainer,
    is_learning: bool,
    /// The time that all hosts' events have taken so far, and when the current host's latest was.
    now: Duration,
    latest_ns: Option<i64>,
    planner: Planner,
    asked: BTreeMap<PredictionId, Asked>,
    /// Each process's latest reference.
    latest: Recent<u32, Key>,
    newly_asked: Vec<Key>,
}

impl Auto {
    pub fn new(spec: &Spec, options: Options) -> Self {
        let mut retrainer = Retrainer::new(spec, options, None);
        let mut planner = Planner::default();
        planner.set_table(Arc::new(IndexedTable::new(retrainer.table(Duration::ZERO))));
        Self {
            retrainer,
            is_learning: true,
            now: Duration::ZERO,
            latest_ns: None,
            planner,
            asked: BTreeMap::new(),
            latest: Recent::with_slots(16),
            newly_asked: Vec::new(),
        }
    }

    fn retrain(&mut self) {
        let table = IndexedTable::new(self.retrainer.table(self.now));
        self.planner.set_table(Arc::new(table));
    }

    fn advance_to(&mut self, event: &Event) {
        let before_ns = self.latest_ns.replace(event.time_ns);
        let passed = match before_ns.filter(|&it| it != event.time_ns) {
            Some(_) if event.flags.contains(Flags::UNTIMED) => UNTIMED_STEP,
            Some(before_ns) => engine::time::since(before_ns, event.time_ns),
            None => Duration::ZERO,
        };
        self.now = self.now.saturating_add(passed);
    }

    fn refer(&mut self, event: &Event, file: Key) {
        *self.latest.entry(event.pid, || file) = file;
        self.planner
            .record_wait(event.pid, 0.0, true, event.time_ns);
        self.follow(event);
        for asked in self.asked.values_mut() {
            if let Some(own) = asked.next.get(&file).and_then(|next| next.checked_sub(1)) {
                asked.files[own].take_if(|it| it.file == file);
            }
        }
    }

    /// Returns whether there was any.
    fn take_advice(&mut self, pid: u32) -> bool {
        let (latest, all) = (self.latest.get(&pid).copied(), self.planner.take_advice());
        let has_any = !all.is_empty();
        for advice in all {
            match advice {
                Advice::Begin(id) => self.planner.record_check(id, Check::COLD),
                Advice::Fetch(id, table, steps) => self.add(id, latest, &table.files, &steps),
                Advice::Read(id, requests, due) => {
                    let (files, steps, _) = steps_of(requests, due);
                    self.add(id, latest, &files, &steps)
                }
                Advice::Cancel(id) | Advice::End(id) => drop(self.asked.remove(&id)),
                Advice::Repeat(_) | Advice::Sample(..) | Advice::Change(_) => {}
            }
        }
        has_any
    }

    fn add(&mut self, id: PredictionId, after: Option<Key>, files: &[File], steps: &[Step]) {
        let asked = self.asked.entry(id).or_default();
        after.inspect(|&it| _ = asked.next.entry(it).or_insert(asked.files.len()));
        let mut previous = Micros(0);
        for step in steps.iter().filter(|step| step.action.reads()) {
            let file = &files[step.file.index()];
            let prediction = self.planner.prediction(id);
            let file = Key::of(
                &prediction
                    .map_or_else(|| file.clone(), |it| it.bind(file))
                    .path,
            );
            self.newly_asked.push(file);
            asked.next.entry(file).or_insert_with(|| {
                asked.files.push(Some(Prediction {
                    file,
                    probability: step.probability,
                    due: Micros(step.due.0.saturating_sub(previous.0)),
                    within: 1,
                }));
                asked.files.len()
            });
            previous = step.due;
        }
    }
}

impl Model for Auto {
    fn predict(&mut self, process: ProcessIds, predictions: &mut Vec<Prediction>) {
        predictions.clear();
        let latest = self.latest.get(&process.stream_id(Stream::Process));
        predictions.extend(self.asked.values().rev().find_map(|asked| {
            asked.files[*asked.next.get(latest?)?..]
                .iter()
                .find_map(|it| *it)
        }));
    }

    fn learn(&mut self, event: &Event, file: Key) {
        self.advance_to(event);
        if self.retrainer.is_due(self.now) {
            self.retrain();
        }
        self.is_learning = true;
        self.refer(event, file);
    }

    fn pass(&mut self, event: &Event, file: Key) {
        if self.retrainer.is_ahead() {
            self.retrain();
        }
        self.is_learning = false;
        self.refer(event, file);
    }

    fn follow(&mut self, event: &Event) {
        if matches!(event.op, Op::Fork | Op::Exit) {
            self.latest.remove(&event.pid);
        }
        if self.is_learning {
            self.advance_to(event);
            self.retrainer.observe(event, self.now);
        }
        self.planner.observe(event);
        self.planner.tick(event.time_ns);
        while self.take_advice(event.pid) {}
    }

    fn take_prefetched(&mut self, files: &mut Vec<Key>) {
        files.append(&mut self.newly_asked);
    }

    fn end_stream(&mut self) {
        self.retrainer.end_stream();
        self.latest_ns = None;
        let table = Arc::clone(self.planner.table());
        self.planner = Planner::default();
        self.planner.set_table(table);
        self.asked.clear();
        self.latest.clear();
    }

    fn ignores(&self, _: &Event) -> bool {
        false
    }

    fn set_mistake_cost(&mut self, _: f64) {}

    fn rules(&self, _: &mut dyn FnMut(Learned)) {}

    fn bytes(&self) -> usize {
        self.planner.table().step_bytes()
    }
}
