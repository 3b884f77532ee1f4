//! One predictor's run, and its score.

use std::collections::BTreeMap;
use std::time::Duration;

use engine::event::{Event, Flags, Op};
use engine::table::{Micros, Stream};
use serde::Serialize;

use super::auto::Auto;
use super::calibration::{Band, Calibration};
use super::cold::{Timeliness, Use};
use super::{Case, Role};
use crate::predictors::recent::Recent;
use crate::predictors::{Key, Model, Prediction, ProcessIds, elapsed, ends_stream};
use crate::train::Options;

/// How one case did. A ratio with nothing to divide by, or a time without times, is `None`.
#[derive(Clone, Debug, Serialize)]
pub struct Score {
    pub predictor: String,
    pub parameters: BTreeMap<&'static str, f64>,
    pub stream: &'static str,
    pub alpha: f64,
    pub references: u64,
    /// How often the likeliest prediction was the next reference.
    pub correct: u64,
    pub incorrect: u64,
    pub success_per_reference: f64,
    pub success_per_prediction: Option<f64>,
    pub effective_success_rate: f64,
    /// How often the next reference was anywhere in the predicted set.
    pub set_correct: u64,
    /// How often there was a set and the next reference was not in it.
    pub set_incorrect: u64,
    pub set_success_per_reference: f64,
    /// The files named, in all sets together.
    pub predictions: u64,
    pub predictions_per_open: f64,
    /// The share of `predictions` that were referred to within the lookahead.
    pub accuracy: Option<f64>,
    /// The median time from such a prediction to its reference.
    pub lead_time_s: Option<f64>,
    pub mean_lead_time_s: Option<f64>,
    /// The share of those times that were within a factor of two of the expected one.
    pub on_time: Option<f64>,
    pub cold_bytes: u64,
    /// The share of those whose file was predicted at least one device latency before.
    pub cold_bytes_in_time: Option<f64>,
    pub calibration_error: Option<f64>,
    pub calibration: Vec<Band>,
    pub model_bytes: u64,
}

/// A prediction that may still come true.
struct OpenPrediction {
    file: Key,
    references_left: u16,
    made_ns: Option<i64>,
    due: Micros,
}

#[derive(Default)]
struct StreamState {
    latest_ns: Option<i64>,
    /// The same on the clock of [`Use`].
    running_ns: i64,
    open: Vec<OpenPrediction>,
}

/// Lead times, kept to their 7 leading bits so that any number of them take little memory.
#[derive(Default)]
struct LeadTimes {
    counts: BTreeMap<u32, u64>,
    total: u64,
    sum_s: f64,
    on_time: u64,
}

impl LeadTimes {
    fn count(&mut self, Micros(lead): Micros, Micros(due): Micros) {
        let dropped = (u32::BITS - lead.leading_zeros()).saturating_sub(7);
        *self.counts.entry(lead >> dropped << dropped).or_default() += 1;
        self.total += 1;
        self.sum_s += f64::from(lead) / 1e6;
        self.on_time += u64::from(lead / 2 <= due && due / 2 <= lead);
    }

    fn median_s(&self) -> Option<f64> {
        let mut below = 0;
        let middle = self.counts.iter().find(|(_, count)| {
            below += **count;
            2 * below >= self.total
        });
        middle.map(|(&lead, _)| f64::from(lead) / 1e6)
    }
}

#[derive(Default)]
struct Counts {
    references: u64,
    attempts: u64,
    correct: u64,
    set_correct: u64,
    predictions: u64,
    came_true: u64,
}

pub(super) struct Scorer {
    case: Case,
    model: Box<dyn Model>,
    set: Vec<Prediction>,
    streams: Recent<u32, StreamState>,
    counts: Counts,
    leads: LeadTimes,
    calibration: Calibration,
    timeliness: Timeliness,
    prefetched: Vec<Key>,
}

impl Scorer {
    pub fn new(case: Case, filtered: bool, latency: Duration) -> Self {
        let stream = case.stream;
        let mut model: Box<dyn Model> = match case.spec.is_auto() {
            true => Box::new(Auto::new(&case.spec, Options { stream, filtered })),
            false => case.spec.build(stream),
        };
        model.set_mistake_cost(case.alpha);
        Self {
            case,
            model,
            set: Vec::new(),
            streams: Recent::with_slots(16),
            counts: Counts::default(),
            leads: LeadTimes::default(),
            calibration: Calibration::default(),
            timeliness: Timeliness::new(latency.as_nanos() as i64),
            prefetched: Vec::new(),
        }
    }

    /// Takes any event, whose path is `file`.
    pub fn observe(&mut self, event: &Event, file: Key, this: Use, role: Role) {
        self.score(event, file, this.running_ns, role);
        self.timeliness
            .observe(file, this, matches!(role, Role::Online | Role::Test));
        self.model.take_prefetched(&mut self.prefetched);
        for file in self.prefetched.drain(..) {
            self.timeliness.predict(file, this.running_ns);
        }
    }

    fn score(&mut self, event: &Event, file: Key, running_ns: i64, role: Role) {
        let stream_id = ProcessIds::from(event).stream_id(self.case.stream);
        let now_ns = (!event.flags.contains(Flags::UNTIMED)).then_some(event.time_ns);
        if !event.is_reference() {
            if ends_stream(event, self.case.stream) {
                self.streams.remove(&stream_id);
                if event.op == Op::Fork {
                    let state = self.streams.entry(stream_id, StreamState::default);
                    (state.latest_ns, state.running_ns) = (now_ns, running_ns);
                }
            }
            return self.model.follow(event);
        }
        self.set.clear();
        if matches!(role, Role::Online | Role::Test) {
            self.model.predict(event.into(), &mut self.set);
            self.score_next(file);
        }
        let state = self.streams.entry(stream_id, || StreamState {
            running_ns,
            ..StreamState::default()
        });
        let made_ns = std::mem::replace(&mut state.running_ns, running_ns);
        // What `auto` names next, it has asked for before.
        for named in self.set.iter().filter(|_| !self.case.spec.is_auto()) {
            self.timeliness.predict(named.file, made_ns);
        }
        self.score_open(stream_id, file, now_ns);
        match role {
            Role::Online | Role::Train => self.model.learn(event, file),
            Role::Test | Role::Skip => self.model.pass(event, file),
        }
    }

    pub fn end_stream(&mut self) {
        self.model.end_stream();
        self.streams.clear();
        self.timeliness.end_stream();
    }

    fn score_next(&mut self, file: Key) {
        let counts = &mut self.counts;
        counts.references += 1;
        let Some(likeliest) = self.set.first() else {
            return;
        };
        counts.attempts += 1;
        counts.correct += u64::from(likeliest.file == file);
        counts.set_correct += u64::from(self.set.iter().any(|named| named.file == file));
        counts.predictions += self.set.len() as u64;
        (self.calibration).count(likeliest.probability, likeliest.file == file);
    }

    fn score_open(&mut self, stream_id: u32, file: Key, now_ns: Option<i64>) {
        let state = self.streams.entry(stream_id, StreamState::default);
        let made_ns = std::mem::replace(&mut state.latest_ns, now_ns);
        state
            .open
            .extend(self.set.iter().map(|named| OpenPrediction {
                file: named.file,
                references_left: self.case.lookahead.unwrap_or(named.within),
                made_ns,
                due: named.due,
            }));
        state.open.retain_mut(|prediction| {
            if prediction.file == file {
                self.counts.came_true += 1;
                if let Some((made_ns, now_ns)) = prediction.made_ns.zip(now_ns) {
                    self.leads.count(elapsed(made_ns, now_ns), prediction.due);
                }
                return false;
            }
            prediction.references_left = prediction.references_left.saturating_sub(1);
            prediction.references_left > 0
        });
    }

    pub fn finish(self) -> Score {
        let (case, counts, leads) = (self.case, self.counts, self.leads);
        let ratio = |part: f64, whole: u64| (whole > 0).then(|| part / whole as f64);
        let per_reference = |part: f64| ratio(part, counts.references).unwrap_or(0.0);
        let incorrect = counts.attempts - counts.correct;
        let gain = counts.correct as f64 - case.alpha * incorrect as f64;
        let (cold_bytes, cold_bytes_in_time) = self.timeliness.finish();
        Score {
            cold_bytes,
            cold_bytes_in_time,
            predictor: case.spec.to_string(),
            parameters: case.spec.parameters().collect(),
            stream: match case.stream {
                Stream::Global => "global",
                Stream::Process => "process",
            },
            alpha: case.alpha,
            references: counts.references,
            correct: counts.correct,
            incorrect,
            success_per_reference: per_reference(counts.correct as f64),
            success_per_prediction: ratio(counts.correct as f64, counts.attempts),
            effective_success_rate: per_reference(gain),
            set_correct: counts.set_correct,
            set_incorrect: counts.attempts - counts.set_correct,
            set_success_per_reference: per_reference(counts.set_correct as f64),
            predictions: counts.predictions,
            predictions_per_open: per_reference(counts.predictions as f64),
            accuracy: ratio(counts.came_true as f64, counts.predictions),
            lead_time_s: leads.median_s(),
            mean_lead_time_s: ratio(leads.sum_s, leads.total),
            on_time: ratio(leads.on_time as f64, leads.total),
            calibration_error: self.calibration.error(),
            calibration: self.calibration.bands(),
            model_bytes: self.model.bytes() as u64,
        }
    }
}
