//! `auto`, as the service runs it: the engine's planner on a table that is trained on the past.
//!
//! Every file is taken to be cold, so the planner asks for all that it would. Its guess at a
//! process's next reference is the next file that it has asked for.

use std::collections::BTreeMap;
use std::sync::Arc;

use engine::event::{Event, Op};
use engine::plan::{Advice, IndexedTable, Planner};
use engine::schedule::{Check, PredictionId};
use engine::steps_of;
use engine::table::{File, Micros, Step, Stream};
use foldhash::HashMap;

use crate::predictors::recent::Recent;
use crate::predictors::{Key, Learned, Model, Prediction, ProcessIds, Spec};
use crate::train::{Options, Trainer};

/// A new table is made when the references have grown by one part in this many, or after this long.
const GROWTH_DIVISOR: u64 = 10;
const LONGEST_INTERVAL_NS: u64 = 600_000_000_000;

/// The files that one prediction has asked for, in order. Those that were opened are gone.
#[derive(Default)]
struct Asked {
    files: Vec<Option<Prediction>>,
    /// Where to go on after each file.
    next: HashMap<Key, usize>,
}

pub(super) struct Auto {
    trainer: Trainer,
    is_learning: bool,
    /// The references and the time at the latest table.
    trained: (u64, i64),
    planner: Planner,
    asked: BTreeMap<PredictionId, Asked>,
    /// Each process's latest reference.
    latest: Recent<u32, Key>,
    newly_asked: Vec<Key>,
}

impl Auto {
    pub fn new(spec: &Spec, options: Options) -> Self {
        let trainer = Trainer::new(spec, options);
        let mut planner = Planner::default();
        planner.set_table(Arc::new(IndexedTable::new(trainer.snapshot())));
        Self {
            trainer,
            is_learning: true,
            trained: (0, 0),
            planner,
            asked: BTreeMap::new(),
            latest: Recent::with_slots(16),
            newly_asked: Vec::new(),
        }
    }

    fn retrain(&mut self, now_ns: i64) {
        if self.trainer.references() > self.trained.0 {
            self.trained = (self.trainer.references(), now_ns);
            (self.planner).set_table(Arc::new(IndexedTable::new(self.trainer.snapshot())));
        }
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
        let (references, since_ns) = self.trained;
        if self.trainer.references() > references + references / GROWTH_DIVISOR
            || event.time_ns.abs_diff(since_ns) >= LONGEST_INTERVAL_NS
        {
            self.retrain(event.time_ns);
        }
        self.is_learning = true;
        self.refer(event, file);
    }

    fn pass(&mut self, event: &Event, file: Key) {
        self.retrain(event.time_ns);
        self.is_learning = false;
        self.refer(event, file);
    }

    fn follow(&mut self, event: &Event) {
        if matches!(event.op, Op::Fork | Op::Exit) {
            self.latest.remove(&event.pid);
        }
        if self.is_learning {
            self.trainer.observe(event);
        }
        self.planner.observe(event);
        self.planner.tick(event.time_ns);
        while self.take_advice(event.pid) {}
    }

    fn take_prefetched(&mut self, files: &mut Vec<Key>) {
        files.append(&mut self.newly_asked);
    }

    fn end_stream(&mut self) {
        self.trainer.end_stream();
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
