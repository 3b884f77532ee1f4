//! Evidence in the parts that are stored. The format follows these types, so they must not change.

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::bound::Rooms;
use super::sample::{DAY_NS, Next, Sample, Subject, names};
use super::union::{Evidence, training_of};
use super::users::{HostId, Users};
use crate::Name;
use crate::learn::step::LearnedStep;
use crate::table::{Episode, File, FileId, Start, Step, Table, Variant, Version};
use crate::tuning::merge::MAX_WEIGHT;
use crate::user::ROOT;

pub struct Stored {
    /// An episode of one variant for each sample, since a table's encoding shares their steps.
    pub samples: Table,
    pub index: Index,
}

/// What a table has no place for.
#[derive(Serialize, Deserialize)]
pub struct Index {
    /// Each sample's id, kind and followers.
    samples: Vec<(u64, Kind, Vec<Next>)>,
    /// The hashes of names, in order.
    names: Vec<u64>,
    /// Each with the positions of its names, as distances from the one before.
    hosts: Vec<(HostId, Vec<u32>)>,
}

#[derive(Serialize, Deserialize)]
enum Kind {
    /// Its one trigger has an empty name.
    Startup,
    Episode,
    /// Its triggers are the context.
    Rule,
}

impl Evidence {
    pub fn to_stored(&self) -> Stored {
        let (mut table, mut notes) = (self.training.clone(), Vec::new());
        // A table's builder would give a step without a size that of another sample.
        let mut ids: HashMap<(Name, Option<u64>), FileId> = HashMap::default();
        let mut file = |path: &Name, size: Option<u64>| {
            *ids.entry((path.clone(), size)).or_insert_with(|| {
                table.files.push(File {
                    version: size.map(Version::of_size),
                    ..File::unversioned(path.clone())
                });
                FileId(table.files.len() as u32 - 1)
            })
        };
        for sample in &self.samples {
            let nameless = [Name::default()];
            let (kind, start, names) = match &sample.subject {
                Subject::Startup => (Kind::Startup, Start::Burst, &nameless[..]),
                Subject::Episode(start, _) => (Kind::Episode, *start, sample.subject.names()),
                Subject::Rule(context) => (Kind::Rule, Start::Burst, &context[..]),
            };
            let triggers = names.iter().chain(&sample.aliases);
            let triggers = triggers.map(|it| file(it, None)).collect();
            let step = |it: &LearnedStep| Step {
                file: file(&it.path, it.size()),
                action: it.action.clone(),
                probability: it.probability,
                due: it.due,
            };
            let variants = vec![Variant {
                weight: sample.weight,
                seen_ns: sample.day * DAY_NS,
                steps: sample.steps.iter().map(step).collect(),
                followers: Vec::new(),
            }];
            table.episodes.push(Episode {
                user: ROOT,
                start,
                triggers,
                variants,
            });
            notes.push((sample.id, kind, sample.followers.clone()));
        }

        let mut names: Vec<u64> = self.users.0.iter().map(|it| it.1).collect();
        names.sort_unstable();
        names.dedup();
        let host = |uses: &[(HostId, u64)]| {
            let mut last = 0;
            let places = uses
                .iter()
                .map(|it| names.partition_point(|&name| name < it.1) as u32);
            (
                uses[0].0,
                places
                    .map(|at| at - std::mem::replace(&mut last, at))
                    .collect(),
            )
        };
        let hosts = self.users.0.chunk_by(|a, b| a.0 == b.0).map(host).collect();
        Stored {
            samples: table,
            index: Index {
                samples: notes,
                names,
                hosts,
            },
        }
    }

    /// Nothing, if the parts do not fit together. The table must have passed the store's checks.
    pub fn from_stored(
        Stored {
            samples: table,
            index,
        }: Stored,
    ) -> Option<Self> {
        (index.samples.len() == table.episodes.len()).then_some(())?;
        let mut samples = Vec::new();
        for (episode, (id, kind, followers)) in table.episodes.iter().zip(index.samples) {
            let mut names = names(&table, &episode.triggers);
            let subject = match kind {
                Kind::Startup => Subject::Startup,
                Kind::Episode => Subject::Episode(episode.start, names.remove(0)),
                Kind::Rule => Subject::Rule(std::mem::take(&mut names)),
            };
            names.retain(|_| subject != Subject::Startup);
            let is_sound = |it: &Next| (0.0..=1.0).contains(&it.probability);
            let variant = &episode.variants[0];
            samples.push(Sample {
                aliases: names,
                weight: variant.weight.min(MAX_WEIGHT),
                day: variant.seen_ns / DAY_NS,
                followers: followers.iter().all(is_sound).then_some(followers)?,
                ..Sample::new(id, subject, LearnedStep::import(&table, &variant.steps))
            });
        }
        let mut users = Users::default();
        for (host, distances) in index.hosts {
            let mut at = 0;
            for distance in distances {
                at += distance as usize;
                users.0.push((host, *index.names.get(at)?));
            }
        }
        let mut evidence = Self {
            training: training_of(&table),
            samples,
            users,
            rooms: Rooms::default(),
        };
        evidence.settle();
        Some(evidence)
    }
}
