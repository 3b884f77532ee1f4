//! Describes each candidate for one reference by its features, and turns those into probabilities.

use std::ops::Range;

use super::followers::Confidence;
use super::network::{Input, Network, Pass};
use super::process::{Opened, Process};
use super::source::{CandidateSource, IN_PROGRAM, SOURCES};
use crate::predictors::Key;
use crate::predictors::key::chain;
use crate::predictors::recent::Recent;

/// How many hit rates are kept on a candidate as a whole.
const HIT_RATES: usize = 7;
/// The chance of a candidate of which nothing is known.
const FILE_PRIOR: f32 = 0.3;
/// Each group of one-hot inputs has this many.
const CLASSES: usize = 16;

/// Where each group of the network's inputs begins.
const STRONGEST: usize = 0;
const OF_PROPOSALS: usize = 1;
const OF_FILE: usize = OF_PROPOSALS + 2 * SOURCES;
const OF_HIT_RATES: usize = OF_FILE + 1;
const OF_CLASSES: usize = OF_HIT_RATES + HIT_RATES;
const OF_NO_CANDIDATE: usize = OF_CLASSES + 6 * CLASSES;
const INPUTS: usize = OF_NO_CANDIDATE + SOURCES + 1;
const _: () = assert!(SOURCES < 64, "a set of sources is a u64");

/// How often one kind of proposal has been right, with the latest counting most.
#[derive(Clone, Copy)]
struct HitRate {
    rate: f32,
    weight: f32,
}

impl HitRate {
    /// The prior weighs a little more than one outcome.
    fn new(prior: f32) -> Self {
        Self {
            rate: prior,
            weight: 1.5,
        }
    }

    fn count(&mut self, right: bool) {
        self.weight = (self.weight + 1.0).min(250.0);
        self.rate += (f32::from(right) - self.rate) / self.weight;
    }
}

/// A hit rate that was looked up for `file`, and is to be updated with the outcome.
struct Lookup {
    key: u64,
    prior: f32,
    file: Key,
}

struct Proposal {
    source: usize,
    file: Key,
    confidence: Confidence,
}

struct Candidate {
    /// `None` stands for every file that no source proposed.
    file: Option<Key>,
    inputs: Range<usize>,
    pass: Pass,
    chance: f32,
}

pub(super) struct Features {
    hit_rates: Recent<u64, HitRate>,
    network: Network,
    proposals: Vec<Proposal>,
    lookups: Vec<Lookup>,
    inputs: Vec<Input>,
    candidates: Vec<Candidate>,
}

impl Default for Features {
    fn default() -> Self {
        Self {
            hit_rates: Recent::with_slots(20),
            // Until it has learned better, it goes by the proposal with the best hit rate.
            network: Network::new(INPUTS, &[(STRONGEST, 1.0 / SCALE)]),
            proposals: Vec::new(),
            lookups: Vec::new(),
            inputs: Vec::new(),
            candidates: Vec::new(),
        }
    }
}

/// Brings log-odds near the range of the other inputs.
const SCALE: f32 = 0.4;

fn log_odds(chance: f32) -> f32 {
    let chance = chance.clamp(0.002, 0.998);
    (chance / (1.0 - chance)).ln() * SCALE
}

fn magnitude(count: u64) -> usize {
    (count + 1).ilog2() as usize
}

impl Features {
    pub fn clear(&mut self) {
        self.proposals.clear();
        self.lookups.clear();
        self.inputs.clear();
        self.candidates.clear();
    }

    pub fn propose(&mut self, source: CandidateSource, file: Key, confidence: Confidence) {
        self.proposals.push(Proposal {
            source: source.index(),
            file,
            confidence,
        });
    }

    /// Gives each candidate its chance, once all are proposed.
    pub fn score(&mut self, process: &Process, opened: &Opened) {
        let mut proposals = std::mem::take(&mut self.proposals);
        proposals.sort_by_key(|proposal| proposal.file);
        proposals.dedup_by_key(|proposal| (proposal.file, proposal.source));
        for proposals in proposals.chunk_by(|a, b| a.file == b.file) {
            let start = self.inputs.len();
            self.describe(proposals, process, opened);
            self.add_candidate(Some(proposals[0].file), start);
        }
        let start = self.inputs.len();
        self.describe_no_candidate(&proposals, process);
        self.add_candidate(None, start);
        self.proposals = proposals;

        let scores = self.candidates.iter().map(|candidate| candidate.pass.score);
        let top = scores.fold(f32::MIN, f32::max);
        (self.candidates.iter_mut()).for_each(|one| one.chance = (one.pass.score - top).exp());
        let sum: f32 = self.candidates.iter().map(|one| one.chance).sum();
        (self.candidates.iter_mut()).for_each(|one| one.chance /= sum);
    }

    pub fn chances(&self) -> impl Iterator<Item = (Key, f32)> {
        (self.candidates.iter()).filter_map(|candidate| Some((candidate.file?, candidate.chance)))
    }

    pub fn likeliest(&self) -> Option<(Key, f32)> {
        self.chances().max_by(|a, b| a.1.total_cmp(&b.1))
    }

    pub fn chance_of(&self, file: Key) -> f32 {
        let found = self.chances().find(|&(candidate, _)| candidate == file);
        found.map_or(0.0, |(_, chance)| chance)
    }

    pub fn learn(&mut self, next: Key) {
        for lookup in &self.lookups {
            let rate = (self.hit_rates).entry(lookup.key, || HitRate::new(lookup.prior));
            rate.count(lookup.file == next);
        }
        let correct = self
            .chances()
            .map(|(file, _)| file)
            .find(|&file| file == next);
        for candidate in &self.candidates {
            let error = candidate.chance - f32::from(candidate.file == correct);
            let inputs = &self.inputs[candidate.inputs.clone()];
            self.network.backpropagate(inputs, &candidate.pass, error);
        }
        self.network.step();
    }

    pub fn bytes(&self) -> usize {
        self.hit_rates.bytes() + self.network.bytes()
    }

    /// Adds the inputs for the file that all of `proposals` are for.
    fn describe(&mut self, proposals: &[Proposal], process: &Process, opened: &Opened) {
        let file = proposals[0].file;
        let own = opened.by(process, file);
        let times = u64::from(own.map_or(0, |(times, _)| times.min(3)));
        let anyone = opened.by_anyone(file);
        let state = times.min(1) + u64::from(anyone.is_some());
        let (mut strongest, mut proposers) = ((0.0, 0), 0);
        for proposal in proposals {
            let kind = chain(
                proposal.source as u64 | state << 8,
                proposal.confidence.class << 16,
            );
            let rate = self.hit_rate(kind, proposal.confidence.prior, file);
            self.inputs.push((OF_PROPOSALS + 2 * proposal.source, 0.5));
            self.inputs
                .push((OF_PROPOSALS + 2 * proposal.source + 1, log_odds(rate)));
            if rate > strongest.0 {
                strongest = (rate, proposal.source as u64);
            }
            proposers |= 1_u64 << proposal.source;
        }
        let (rate, best) = strongest;
        self.inputs.push((STRONGEST, log_odds(rate)));

        let level = (rate * 4.0) as u64;
        let latest = process.latest().file.0;
        let ago = own.map_or(0, |(_, ago)| 1 + magnitude(ago.into()));
        let orders = proposers & ((1 << IN_PROGRAM) - 1);
        let keys: [[u64; 3]; HIT_RATES] = [
            [proposers, state, level],
            [process.program, best, state << 8 | level],
            [process.id, best, state << 8 | level],
            [file.0, times, level],
            [file.0, latest, times],
            [process.program, ago as u64, level],
            [orders, state, u64::from(process.hits & 3)],
        ];
        for (nth, key) in keys.into_iter().enumerate() {
            let found = self.hit_rate(key.into_iter().fold(!(nth as u64), chain), rate, file);
            self.inputs
                .push((OF_HIT_RATES + nth, log_odds(found) - log_odds(rate)));
        }
        // Whatever the proposals say, processes come back to some files and never to others.
        let found = self.hit_rate(chain(file.0, times.min(1)), FILE_PRIOR, file);
        self.inputs.push((OF_FILE, log_odds(found)));
        self.classify(0, times as usize);
        self.classify(1, ago);
        self.classify(2, anyone.map_or(0, |ago| 1 + magnitude(ago)));
        self.classify(3, process.hits as usize % CLASSES);
    }

    /// Adds the inputs for the case that every source is wrong.
    fn describe_no_candidate(&mut self, proposals: &[Proposal], process: &Process) {
        let proposers = (proposals.iter()).fold(0_u64, |proposers, proposal| {
            proposers | 1 << proposal.source
        });
        let absent = (0..=SOURCES).filter(|source| proposers >> source & 1 == 0);
        (self.inputs).extend(absent.map(|source| (OF_NO_CANDIDATE + source, 0.3)));
        self.classify(4, process.hits as usize % CLASSES);
        self.classify(5, magnitude(process.age.into()));
    }

    fn classify(&mut self, group: usize, class: usize) {
        (self.inputs).push((OF_CLASSES + group * CLASSES + class.min(CLASSES - 1), 1.0));
    }

    fn hit_rate(&mut self, key: u64, prior: f32, file: Key) -> f32 {
        self.lookups.push(Lookup { key, prior, file });
        self.hit_rates.get(&key).map_or(prior, |known| known.rate)
    }

    fn add_candidate(&mut self, file: Option<Key>, first_input: usize) {
        self.candidates.push(Candidate {
            file,
            inputs: first_input..self.inputs.len(),
            pass: self.network.run(&self.inputs[first_input..]),
            chance: 0.0,
        });
    }
}
