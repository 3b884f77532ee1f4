//! Collects the witnesses' votes for one reference, and turns them into probabilities.

use std::ops::Range;

use super::contexts::{CONTEXTS, IN_PROGRAM, PENDING};
use super::followers::Standing;
use super::network::{Input, Network, Pass};
use super::process::{Opened, Process};
use super::relatives::RELATIVES;
use super::replay;
use crate::predictors::Key;
use crate::predictors::key::chain;
use crate::predictors::recent::Recent;

const WITNESSES: usize = CONTEXTS + PENDING + replay::VOTES + RELATIVES;
/// How many records are kept on a candidate as a whole.
const RECORDS: usize = 7;
/// The chance of a candidate of which nothing is known.
const FILE_PRIOR: f32 = 0.3;
/// Each group of one-hot inputs has this many.
const CLASSES: usize = 16;

/// Where each group of the network's inputs begins.
const STRONGEST: usize = 0;
const OF_VOTES: usize = 1;
const OF_FILE: usize = OF_VOTES + 2 * WITNESSES;
const OF_RECORDS: usize = OF_FILE + 1;
const OF_CLASSES: usize = OF_RECORDS + RECORDS;
const OF_SILENCE: usize = OF_CLASSES + 6 * CLASSES;
const INPUTS: usize = OF_SILENCE + WITNESSES + 1;
const _: () = assert!(WITNESSES < 64, "a set of witnesses is a u64");

#[derive(Clone, Copy)]
pub(super) enum Witness {
    Context(usize),
    Pending(usize),
    Replay(usize),
    Relative(usize),
}

impl Witness {
    fn index(self) -> usize {
        match self {
            Self::Context(nth) => nth,
            Self::Pending(nth) => CONTEXTS + nth,
            Self::Replay(nth) => CONTEXTS + PENDING + nth,
            Self::Relative(nth) => CONTEXTS + PENDING + replay::VOTES + nth,
        }
    }
}

/// How often one kind of claim has been right, with the latest counting most.
#[derive(Clone, Copy)]
struct Record {
    rate: f32,
    weight: f32,
}

impl Record {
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

/// A record that was looked up for `file`, and is to be told the outcome.
struct Claim {
    record: u64,
    prior: f32,
    file: Key,
}

struct Vote {
    witness: usize,
    file: Key,
    standing: Standing,
}

struct Candidate {
    /// `None` stands for every file that nobody voted for.
    file: Option<Key>,
    inputs: Range<usize>,
    pass: Pass,
    chance: f32,
}

pub(super) struct Ballot {
    records: Recent<u64, Record>,
    network: Network,
    votes: Vec<Vote>,
    claims: Vec<Claim>,
    inputs: Vec<Input>,
    candidates: Vec<Candidate>,
}

impl Default for Ballot {
    fn default() -> Self {
        Self {
            records: Recent::with_slots(20),
            // Until it has learned better, it believes the vote with the best record.
            network: Network::new(INPUTS, &[(STRONGEST, 1.0 / SCALE)]),
            votes: Vec::new(),
            claims: Vec::new(),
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

impl Ballot {
    pub fn open(&mut self) {
        self.votes.clear();
        self.claims.clear();
        self.inputs.clear();
        self.candidates.clear();
    }

    pub fn vote(&mut self, witness: Witness, file: Key, standing: Standing) {
        self.votes.push(Vote {
            witness: witness.index(),
            file,
            standing,
        });
    }

    /// Closes the vote, and gives each candidate its chance.
    pub fn count(&mut self, process: &Process, opened: &Opened) {
        let mut votes = std::mem::take(&mut self.votes);
        votes.sort_by_key(|vote| vote.file);
        votes.dedup_by_key(|vote| (vote.file, vote.witness));
        for votes in votes.chunk_by(|a, b| a.file == b.file) {
            let start = self.inputs.len();
            self.describe(votes, process, opened);
            self.enter(Some(votes[0].file), start);
        }
        let start = self.inputs.len();
        self.describe_silence(&votes, process);
        self.enter(None, start);
        self.votes = votes;

        let scores = self.candidates.iter().map(|candidate| candidate.pass.score);
        let top = scores.fold(f32::MIN, f32::max);
        (self.candidates.iter_mut()).for_each(|one| one.chance = (one.pass.score - top).exp());
        let sum: f32 = self.candidates.iter().map(|one| one.chance).sum();
        (self.candidates.iter_mut()).for_each(|one| one.chance /= sum);
    }

    pub fn chances(&self) -> impl Iterator<Item = (Key, f32)> {
        (self.candidates.iter()).filter_map(|candidate| Some((candidate.file?, candidate.chance)))
    }

    pub fn favourite(&self) -> Option<(Key, f32)> {
        self.chances().max_by(|a, b| a.1.total_cmp(&b.1))
    }

    pub fn chance_of(&self, file: Key) -> f32 {
        let found = self.chances().find(|&(candidate, _)| candidate == file);
        found.map_or(0.0, |(_, chance)| chance)
    }

    pub fn learn(&mut self, next: Key) {
        for claim in &self.claims {
            let record = (self.records).entry(claim.record, || Record::new(claim.prior));
            record.count(claim.file == next);
        }
        let winner = self
            .chances()
            .map(|(file, _)| file)
            .find(|&file| file == next);
        for candidate in &self.candidates {
            let error = candidate.chance - f32::from(candidate.file == winner);
            let inputs = &self.inputs[candidate.inputs.clone()];
            self.network.blame(inputs, &candidate.pass, error);
        }
        self.network.step();
    }

    pub fn bytes(&self) -> usize {
        self.records.bytes() + self.network.bytes()
    }

    /// Adds the inputs for the file that all of `votes` are for.
    fn describe(&mut self, votes: &[Vote], process: &Process, opened: &Opened) {
        let file = votes[0].file;
        let own = opened.by(process, file);
        let times = u64::from(own.map_or(0, |(times, _)| times.min(3)));
        let anyone = opened.by_anyone(file);
        let state = times.min(1) + u64::from(anyone.is_some());
        let (mut strongest, mut voters) = ((0.0, 0), 0);
        for vote in votes {
            let kind = chain(vote.witness as u64 | state << 8, vote.standing.class << 16);
            let rate = self.consult(kind, vote.standing.prior, file);
            self.inputs.push((OF_VOTES + 2 * vote.witness, 0.5));
            self.inputs
                .push((OF_VOTES + 2 * vote.witness + 1, log_odds(rate)));
            if rate > strongest.0 {
                strongest = (rate, vote.witness as u64);
            }
            voters |= 1_u64 << vote.witness;
        }
        let (rate, best) = strongest;
        self.inputs.push((STRONGEST, log_odds(rate)));

        let level = (rate * 4.0) as u64;
        let latest = process.latest().file.0;
        let ago = own.map_or(0, |(_, ago)| 1 + magnitude(ago.into()));
        let orders = voters & ((1 << IN_PROGRAM) - 1);
        let records: [[u64; 3]; RECORDS] = [
            [voters, state, level],
            [process.program, best, state << 8 | level],
            [process.id, best, state << 8 | level],
            [file.0, times, level],
            [file.0, latest, times],
            [process.program, ago as u64, level],
            [orders, state, u64::from(process.foreseen & 3)],
        ];
        for (nth, record) in records.into_iter().enumerate() {
            let found = self.consult(record.into_iter().fold(!(nth as u64), chain), rate, file);
            self.inputs
                .push((OF_RECORDS + nth, log_odds(found) - log_odds(rate)));
        }
        // Whatever the votes say, processes come back to some files and never to others.
        let found = self.consult(chain(file.0, times.min(1)), FILE_PRIOR, file);
        self.inputs.push((OF_FILE, log_odds(found)));
        self.classify(0, times as usize);
        self.classify(1, ago);
        self.classify(2, anyone.map_or(0, |ago| 1 + magnitude(ago)));
        self.classify(3, process.foreseen as usize % CLASSES);
    }

    /// Adds the inputs for the case that every witness is wrong.
    fn describe_silence(&mut self, votes: &[Vote], process: &Process) {
        let voters = (votes.iter()).fold(0_u64, |voters, vote| voters | 1 << vote.witness);
        let silent = (0..=WITNESSES).filter(|witness| voters >> witness & 1 == 0);
        (self.inputs).extend(silent.map(|witness| (OF_SILENCE + witness, 0.3)));
        self.classify(4, process.foreseen as usize % CLASSES);
        self.classify(5, magnitude(process.age.into()));
    }

    fn classify(&mut self, group: usize, class: usize) {
        (self.inputs).push((OF_CLASSES + group * CLASSES + class.min(CLASSES - 1), 1.0));
    }

    fn consult(&mut self, record: u64, prior: f32, file: Key) -> f32 {
        self.claims.push(Claim {
            record,
            prior,
            file,
        });
        self.records.get(&record).map_or(prior, |known| known.rate)
    }

    fn enter(&mut self, file: Option<Key>, first_input: usize) {
        self.candidates.push(Candidate {
            file,
            inputs: first_input..self.inputs.len(),
            pass: self.network.run(&self.inputs[first_input..]),
            chance: 0.0,
        });
    }
}
