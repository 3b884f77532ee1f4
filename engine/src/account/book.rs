//! The decaying record of cost and gain, by source, program and mount, and what follows from it.

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::status::Restriction;
use crate::event::Comm;
use crate::time::since;
use crate::tuning::account::{
    DISPLACED, DISPLACED_BY_GUESS, HALF_LIFE, MAX_RECORDS, SKIPPED_TRIGGERS, TOLERANCE_S,
};
use crate::{Name, Source};

/// A program of one user. One user's losses do not stop another's launches.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Owner {
    pub program: Comm,
    /// Of its whole name. A compiler's programs differ only after the bytes that `program` has.
    hash: u32,
    pub uid: u32,
}

impl Owner {
    pub fn of(program: &Name, uid: u32) -> Self {
        Self::named(program.file_name(), uid)
    }

    pub fn named(name: &[u8], uid: u32) -> Self {
        // FNV-1a, since it is stored.
        let hash = (name.iter()).fold(0x811c_9dc5, |hash: u32, &it| {
            (hash ^ u32::from(it)).wrapping_mul(0x0100_0193)
        });
        Self {
            program: Comm::new(name),
            hash,
            uid,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Key {
    pub source: Source,
    #[serde(flatten)]
    pub owner: Owner,
    /// Empty for what takes only the processor.
    pub mount: Name,
}

/// In seconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Yield {
    /// The device's time for what went unused, and the processor's.
    pub cost_s: f64,
    /// The waiting that was saved.
    pub gain_s: f64,
}

impl Yield {
    /// A negative gain is a cost.
    pub fn new(cost_s: f64, gain_s: f64) -> Self {
        Self {
            cost_s: cost_s - gain_s.min(0.0),
            gain_s: gain_s.max(0.0),
        }
    }

    pub fn loss_s(self) -> f64 {
        self.cost_s - self.gain_s
    }

    fn size_s(self) -> f64 {
        self.cost_s + self.gain_s
    }

    fn scaled(self, factor: f64) -> Self {
        Self::new(self.cost_s * factor, self.gain_s * factor)
    }

    fn plus(self, other: Self) -> Self {
        Self::new(self.cost_s + other.cost_s, self.gain_s + other.gain_s)
    }
}

/// How a source stands with one program on one mount.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Standing {
    Pays,
    Shrunk,
    /// With what it has to make up for. If it has lost though it was right, being right is no remedy.
    Stopped(f64),
}

/// How a prediction has gone on one mount.
#[derive(Clone, Copy, Debug)]
pub struct Settlement {
    /// When it was admitted.
    pub as_standing: Standing,
    pub outcome: Yield,
    pub is_measured: bool,
    /// By its program, in all.
    pub waited_s: f64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Record {
    #[serde(flatten)]
    pub sum: Yield,
    at_ns: i64,
    /// The predictions in a row that have lost since it stopped paying.
    losses: u8,
    to_skip: u8,
    /// The latest outcome was measured against an unaided launch.
    is_measured: bool,
}

impl Record {
    fn at(self, source: Source, now_ns: i64) -> Self {
        let half_life = HALF_LIFE[usize::from(source.fetches())];
        let halvings = since(self.at_ns, now_ns).div_duration_f64(half_life);
        Self {
            sum: self.sum.scaled((-halvings).exp2()),
            at_ns: now_ns,
            ..self
        }
    }

    fn standing(&self) -> Standing {
        match self.sum.loss_s() {
            loss_s if loss_s <= TOLERANCE_S => Standing::Pays,
            _ if self.to_skip > 0 && self.is_measured => Standing::Stopped(f64::INFINITY),
            loss_s if self.to_skip > 0 => Standing::Stopped(loss_s),
            _ => Standing::Shrunk,
        }
    }
}

#[derive(Debug, Default)]
pub struct Book {
    pub(super) records: HashMap<Key, Record>,
    pub has_news: bool,
}

impl Book {
    /// Counts a trigger, and says how to act on it.
    pub fn admit(&mut self, key: &Key, now_ns: i64) -> Standing {
        let Some(record) = self.records.get_mut(key) else {
            return Standing::Pays;
        };
        let standing = record.at(key.source, now_ns).standing();
        record.to_skip = record.to_skip.saturating_sub(1);
        standing
    }

    /// Takes in a prediction that has ended. It displaces as much of the record as its own size calls
    /// for, so that the trifles of many cached launches do not erase the gain of one cold launch.
    pub fn settle(&mut self, key: Key, settlement: Settlement, now_ns: i64) {
        let Settlement {
            as_standing,
            outcome,
            is_measured,
            waited_s,
        } = settlement;
        if outcome.size_s() == 0.0 {
            return;
        }
        let has_lost = outcome.loss_s() > 0.0;
        let (most, weight) = match key.source {
            Source::Rules | Source::Followers => (DISPLACED_BY_GUESS, 1.0),
            _ if has_lost => (DISPLACED[1], DISPLACED[1] / DISPLACED[0]),
            _ => (DISPLACED[0], 1.0),
        };
        let record = self.record(key, now_ns);
        let before = std::mem::discriminant(&record.standing());
        let displaced = (weight * (outcome.size_s() + waited_s) / record.sum.size_s()).min(most);
        record.sum = record.sum.scaled(1.0 - displaced).plus(outcome);
        record.is_measured = is_measured;
        if record.standing() == Standing::Pays || !has_lost {
            (record.losses, record.to_skip) = (0, 0);
        } else if as_standing == Standing::Shrunk && record.to_skip == 0 {
            let [first, most] = SKIPPED_TRIGGERS;
            record.to_skip = first
                .saturating_mul(2_u8.saturating_pow(record.losses.into()))
                .min(most);
            record.losses = record.losses.saturating_add(1);
        }
        let has_changed = before != std::mem::discriminant(&record.standing());
        self.has_news |= has_changed;
    }

    /// Takes in processor time that was spent on a program, and the gain that it led to. A gain pays
    /// off what is owed, and buys nothing for later: by then the program is cached.
    pub fn spend(&mut self, source: Source, owner: Owner, outcome: Yield, now_ns: i64) {
        if outcome.loss_s() > 0.0 || self.debt_s(source, owner, now_ns) > 0.0 {
            let sum = &mut self.record(overhead(source, owner), now_ns).sum;
            *sum = Yield::new(sum.plus(outcome).loss_s().max(0.0), 0.0);
        }
    }

    /// The processor time that has been spent on a program to no purpose.
    pub fn debt_s(&self, source: Source, owner: Owner, now_ns: i64) -> f64 {
        let record = self.records.get(&overhead(source, owner));
        record.map_or(0.0, |it| it.at(source, now_ns).sum.loss_s())
    }

    /// What does not pay, the greatest loss first.
    pub fn restrictions(&self, now_ns: i64) -> Vec<Restriction> {
        let restriction = |(key, record): (&Key, &Record)| {
            let record = record.at(key.source, now_ns);
            (record.standing() != Standing::Pays).then(|| Restriction {
                source: key.source.name(),
                program: key.owner.program.to_string(),
                mount: key.mount.to_string(),
                is_stopped: record.to_skip > 0,
                reason: reason(key.source, record.is_measured).into(),
                cost_s: record.sum.cost_s,
                gain_s: record.sum.gain_s,
            })
        };
        let mut all: Vec<Restriction> = self.records.iter().filter_map(restriction).collect();
        all.sort_by(|a, b| (b.cost_s - b.gain_s).total_cmp(&(a.cost_s - a.gain_s)));
        all
    }

    /// Makes room by forgetting the half that has the least to say.
    fn record(&mut self, key: Key, now_ns: i64) -> &mut Record {
        if self.records.len() >= MAX_RECORDS && !self.records.contains_key(&key) {
            let mut all: Vec<(Key, Record)> = self.records.drain().collect();
            let size_s = |(key, it): &(Key, Record)| it.at(key.source, now_ns).sum.size_s();
            all.sort_by(|a, b| size_s(b).total_cmp(&size_s(a)));
            self.records.extend(all.into_iter().take(MAX_RECORDS / 2));
        }
        let source = key.source;
        let record = self.records.entry(key).or_default();
        *record = record.at(source, now_ns);
        record
    }
}

fn overhead(source: Source, owner: Owner) -> Key {
    let mount = Name::default();
    Key {
        source,
        owner,
        mount,
    }
}

fn reason(source: Source, is_measured: bool) -> &'static str {
    match source {
        Source::Checking => "its files were cached when they were checked",
        Source::Watching => "watching it and learning from it saved no waiting",
        _ if is_measured => "it waited longer than without help",
        _ => "what was fetched for it went unused",
    }
}
