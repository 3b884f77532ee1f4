//! One variant, rule or boot list of one table, less what is true of its host alone.
//!
//! Where there is no room for all, those of the lowest priority value are kept. That is priority
//! sampling (Duffield, Lund and Thorup, 2007), with a hash in place of a random number.

use serde::{Deserialize, Serialize};

use super::bound::Rooms;
use super::hash::{hash, name_hash};
use crate::Name;
use crate::learn::step::LearnedStep;
use crate::table::{Action, FileId, Follower, Micros, Start, Table, Version};
use crate::tuning::learn::USUAL_STEP;
use crate::tuning::merge::MAX_WEIGHT;

pub const DAY_NS: i64 = 86_400_000_000_000;

/// What a sample is of. Only those of one subject are blended.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Subject {
    Startup,
    Episode(Start, Name),
    Rule(Vec<Name>),
}

impl Subject {
    pub fn names(&self) -> &[Name] {
        match self {
            Self::Startup => &[],
            Self::Episode(_, trigger) => std::slice::from_ref(trigger),
            Self::Rule(context) => context,
        }
    }
}

/// Identifies a variant in any table, by hashes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Shape {
    pub episode: u64,
    /// Of the files that it usually reads.
    files: u64,
}

/// A [`Follower`], outside its table.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Next {
    pub shape: Shape,
    pub probability: f32,
    pub after: Micros,
}

#[derive(Clone, Debug)]
pub struct Sample {
    /// A hash of its table and its place there.
    pub id: u64,
    pub subject: Subject,
    pub steps: Vec<LearnedStep>,
    /// About what it takes to store, if it shares nothing.
    pub bytes: usize,
    pub aliases: Vec<Name>,
    pub weight: f32,
    /// When it was last seen, since the Unix epoch.
    pub day: i64,
    pub followers: Vec<Next>,
}

impl Sample {
    pub fn new(id: u64, subject: Subject, mut steps: Vec<LearnedStep>) -> Self {
        for step in &mut steps {
            step.inode = None;
            step.version = step.size().map(Version::of_size);
        }
        let bytes = |it: &LearnedStep| 16 + it.path.as_bytes().len() + 8 * it.action.runs().len();
        Self {
            id,
            subject,
            bytes: 256 + steps.iter().map(bytes).sum::<usize>(),
            steps,
            aliases: Vec::new(),
            weight: 1.0,
            day: 0,
            followers: Vec::new(),
        }
    }

    /// `source` is a hash of `table`.
    pub fn all_of(table: &Table, source: u64) -> Vec<Self> {
        let mut count = 0_u64;
        let mut new = |subject, steps| {
            count += 1;
            let id = hash(source, &count.to_le_bytes());
            Self::new(id, subject, LearnedStep::import(table, steps))
        };
        let (mut samples, mut firsts) = (Vec::new(), Vec::new());
        for episode in &table.episodes {
            let mut aliases = names(table, &episode.triggers);
            let subject = Subject::Episode(episode.start, aliases.remove(0));
            firsts.push(samples.len());
            samples.extend(episode.variants.iter().map(|variant| Self {
                aliases: aliases.clone(),
                weight: variant.weight.min(MAX_WEIGHT),
                day: variant.seen_ns / DAY_NS,
                ..new(subject.clone(), &variant.steps)
            }));
        }
        let shapes: Vec<Shape> = samples.iter().map(Self::shape).collect();
        let next = |it: &Follower| Next {
            shape: shapes[firsts[it.episode as usize] + it.variant as usize],
            probability: it.probability,
            after: it.after,
        };
        let variants = table.episodes.iter().flat_map(|it| &it.variants);
        for (sample, variant) in samples.iter_mut().zip(variants) {
            sample.followers = variant.followers.iter().map(next).collect();
        }

        let day = samples.iter().map(|it| it.day).max().unwrap_or(0);
        let rules =
            (table.rules.iter()).map(|it| (Subject::Rule(names(table, &it.context)), &it.steps));
        let lists = rules.chain([(Subject::Startup, &table.startup)]);
        samples.extend(
            lists
                .filter(|it| !it.1.is_empty())
                .map(|(subject, steps)| Self {
                    day,
                    ..new(subject, steps)
                }),
        );
        samples
    }

    /// A number between 0 and 1, over its weight.
    pub fn priority(&self) -> f64 {
        self.id as f64 / u64::MAX as f64 / f64::from(self.weight)
    }

    /// The bytes that all samples of its subject may take.
    pub fn room(&self, rooms: &Rooms) -> usize {
        match self.subject {
            Subject::Rule(_) => rooms.rule_bytes,
            _ => rooms.episode_bytes,
        }
    }

    pub fn shape(&self) -> Shape {
        let is_usual =
            |it: &&LearnedStep| it.probability >= USUAL_STEP && it.action != Action::LookUp;
        let usual = self.steps.iter().filter(is_usual);
        let mut files: Vec<u64> = usual.map(|it| name_hash(&it.path)).collect();
        files.sort_unstable();
        files.dedup();
        let is_launch = matches!(self.subject, Subject::Episode(Start::Launch, _));
        Shape {
            episode: self.subject.names().first().map_or(0, name_hash) ^ u64::from(is_launch),
            files: files.into_iter().fold(0, u64::wrapping_add),
        }
    }
}

pub fn names(table: &Table, ids: &[FileId]) -> Vec<Name> {
    ids.iter().map(|&id| table.file(id).path.clone()).collect()
}
