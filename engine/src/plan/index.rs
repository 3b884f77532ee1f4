//! A table, with the look-ups into it that each event needs.

use foldhash::HashMap;

use super::places::{self, Place, Uses};
use super::relocation::{Namesakes, likeness};
use super::samples;
use crate::Name;
use crate::event::Event;
use crate::table::{Episode, FileId, Micros, Start, Step, Table};

/// A file's part in one variant of an episode.
#[derive(Clone, Copy, Debug)]
pub struct Member {
    file: FileId,
    /// The table's entry for the file at the size that this variant knows.
    pub entry: FileId,
    pub variant: u32,
    pub probability: f32,
    pub due: Micros,
}

#[derive(Debug, Default)]
pub struct IndexedTable {
    table: Table,
    /// By fingerprint, in half the room of names. A collision would only make for a misprediction.
    files: HashMap<u64, FileId>,
    /// From the further entries of a path to its first, which stands for them all.
    firsts: HashMap<FileId, FileId>,
    namesakes: Namesakes,
    uses: Vec<Uses>,
    /// Each user's episodes, and under no user the one that is most often seen.
    triggers: HashMap<(Start, FileId, Option<u32>), u32>,
    /// For each episode, sorted by file and variant.
    members: Vec<Box<[Member]>>,
    /// For each episode and variant, the positions of some of its steps.
    samples: Vec<Box<[Box<[u32]>]>>,
    rules: HashMap<Box<[FileId]>, u32>,
    longest_context: usize,
}

impl std::ops::Deref for IndexedTable {
    type Target = Table;

    fn deref(&self) -> &Table {
        &self.table
    }
}

impl IndexedTable {
    pub fn new(table: Table) -> Self {
        let mut files: HashMap<u64, FileId> = HashMap::default();
        files.reserve(table.files.len());
        let mut firsts = HashMap::default();
        for (file, id) in table.files.iter().zip((0..).map(FileId)) {
            let first = *files.entry(file.path.fingerprint()).or_insert(id);
            firsts.extend((first != id).then_some((id, first)));
        }
        let mut triggers = HashMap::default();
        for (episode, number) in table.episodes.iter().zip(0..) {
            for &file in &episode.triggers {
                // A program's own path outranks a link that once led elsewhere.
                let merit = |it: &Episode| (it.triggers[0] == file, it.weight().to_bits());
                for user in [Some(episode.user), None] {
                    let best = triggers
                        .entry((episode.start, file, user))
                        .or_insert(number);
                    if merit(episode) > merit(&table.episodes[*best as usize]) {
                        *best = number;
                    }
                }
            }
        }
        let members = table
            .episodes
            .iter()
            .map(|it| members(it, &firsts))
            .collect();
        let samples_of = |it: &Episode| {
            it.variants
                .iter()
                .map(|it| samples::choose(&table, it))
                .collect()
        };
        let contexts = table.rules.iter().map(|rule| rule.context.as_slice());
        Self {
            files,
            uses: places::uses(&table, |it| *firsts.get(&it).unwrap_or(&it)),
            firsts,
            namesakes: Namesakes::new(&table.files),
            triggers,
            members,
            samples: table.episodes.iter().map(samples_of).collect(),
            rules: contexts.clone().map(Box::from).zip(0..).collect(),
            longest_context: contexts.map(<[FileId]>::len).max().unwrap_or(0),
            table,
        }
    }

    pub fn find(&self, path: &Name) -> Option<FileId> {
        self.files.get(&path.fingerprint()).copied()
    }

    /// What [`Self::find`] gives for the path of `entry`.
    pub fn first_entry(&self, entry: FileId) -> FileId {
        *self.firsts.get(&entry).unwrap_or(&entry)
    }

    /// The learned file that most resembles that of `event`, of those to which `rank` gives a
    /// value. That value decides between equals.
    pub fn namesake<R: Ord>(
        &self,
        event: &Event,
        rank: impl Fn(FileId) -> Option<R>,
    ) -> Option<FileId> {
        let ranked = self
            .namesakes
            .of(&event.path, event.size)
            .filter_map(|entry| {
                let file = self.first_entry(entry);
                let rank = rank(file)?;
                Some((
                    likeness(self.file(entry), &event.path, event.size),
                    rank,
                    file,
                ))
            });
        ranked.max().map(|(.., file)| file)
    }

    /// Where the segment of `file` begins, if anything reads it.
    pub(crate) fn place(&self, file: FileId) -> Option<Place> {
        self.uses[file.index()].place
    }

    pub(crate) fn steps_from(&self, place: Place) -> &[Step] {
        &self.episodes[place.episode as usize].variants[place.variant as usize].steps
            [place.step as usize..]
    }

    /// Whether `file` is in every variant that has `other`. It may err towards files that many have.
    pub(crate) fn accompanies(&self, file: FileId, other: FileId) -> bool {
        self.uses[other.index()].variants & !self.uses[file.index()].variants == 0
    }

    /// The resolved path that begins `episode`.
    pub fn trigger(&self, episode: u32) -> &Name {
        &self.file(self.episodes[episode as usize].triggers[0]).path
    }

    /// The launch of `program` that is most often seen.
    pub fn launch_of(&self, program: &Name) -> Option<&Episode> {
        let number = self
            .triggers
            .get(&(Start::Launch, self.find(program)?, None))?;
        Some(&self.episodes[*number as usize])
    }

    /// The steps that tell whether a variant is cached.
    pub fn samples(&self, episode: u32, variant: usize) -> Vec<Step> {
        let steps = &self.episodes[episode as usize].variants[variant].steps;
        let positions = self.samples[episode as usize][variant].iter();
        positions
            .map(|&at| samples::narrowed(&steps[at as usize]))
            .collect()
    }

    pub fn rule(&self, context: &[FileId]) -> Option<u32> {
        self.rules.get(context).copied()
    }

    pub fn longest_context(&self) -> usize {
        self.longest_context
    }

    /// That of `user`, or another's for a user who has none yet.
    pub fn episode(&self, start: Start, trigger: FileId, user: u32) -> Option<u32> {
        let of = |user| self.triggers.get(&(start, trigger, user)).copied();
        of(Some(user)).or_else(|| of(None))
    }

    /// The variants of `episode` that use `file`, in order.
    pub fn members(&self, episode: u32, file: FileId) -> &[Member] {
        let all = &self.members[episode as usize];
        let from = &all[all.partition_point(|member| member.file < file)..];
        &from[..from.iter().take_while(|member| member.file == file).count()]
    }
}

fn members(episode: &Episode, firsts: &HashMap<FileId, FileId>) -> Box<[Member]> {
    let mut members: Vec<Member> = Vec::new();
    for (variant, number) in episode.variants.iter().zip(0..) {
        members.extend(variant.steps.iter().map(|step| Member {
            file: *firsts.get(&step.file).unwrap_or(&step.file),
            entry: step.file,
            variant: number,
            probability: step.probability,
            due: step.due,
        }));
    }
    members.sort_unstable_by_key(|member| (member.file, member.variant, member.due));
    members.dedup_by(|later, first| {
        let same = (later.file, later.variant) == (first.file, first.variant);
        if same {
            first.probability = first.probability.max(later.probability);
        }
        same
    });
    members.into()
}
