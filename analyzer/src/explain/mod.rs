//! What a table says about one file: what is fetched after it, and when it is fetched itself.

mod explanation;
#[cfg(test)]
mod tests;

use std::time::Duration;

use engine::table;
use engine::table::{Action, FileId, Micros, Start, Step, Stream, Table};
use engine::{Name, PageSet};
use foldhash::{HashMap, HashSet};

pub use self::explanation::{
    Cause, Contents, Episode, Explanation, Fetch, Follower, Rule, Variant,
};

/// How many of the files that tell a variant from the others are named.
const MOST_SIGNS: usize = 3;

/// Explains `file`, with at most `top` entries in each list.
pub fn explain(table: &Table, file: FileId, top: usize) -> Explanation {
    let reader = Reader { table, top };
    let mut rules: Vec<_> = (table.rules.iter())
        .filter(|rule| rule.context.last() == Some(&file))
        .collect();
    rules.sort_by_key(|rule| rule.context.len());
    let (own, others): (Vec<_>, Vec<_>) =
        (table.episodes.iter()).partition(|episode| episode.triggers.contains(&file));
    let mut causes = reader.causes(file);
    causes.sort_by(|a, b| b.probability.total_cmp(&a.probability));
    Explanation {
        path: reader.name(file),
        predictor: table.predictor.clone(),
        stream: match table.stream {
            Stream::Global => "global",
            Stream::Process => "process",
        },
        episodes: own
            .iter()
            .map(|episode| reader.episode(episode, None))
            .collect(),
        selects: (others.iter())
            .filter_map(|episode| Some(reader.episode(episode, Some(selected(episode, file)?))))
            .take(top)
            .collect(),
        rule_count: rules.len(),
        rules: rules
            .iter()
            .take(top)
            .map(|rule| reader.rule(rule))
            .collect(),
        fetched_by_count: causes.len(),
        fetched_by: causes.into_iter().take(top).collect(),
    }
}

/// Lists a pack, with at most `top` entries in each list.
pub fn contents(pack: &Table, top: usize) -> Contents {
    let reader = Reader { table: pack, top };
    let launches = pack.episodes.iter().filter(|it| it.start == Start::Launch);
    let programs = launches.map(|it| reader.name(it.triggers[0]));
    let programs: Vec<Name> = programs.filter(|it| it.as_bytes() != b"/").collect();
    let files = reader.fetches(&pack.startup, &HashMap::default());
    Contents {
        program_count: programs.len(),
        programs: programs.into_iter().take(top).collect(),
        file_count: files.len(),
        bytes: (files.iter().filter_map(|it| it.bytes)).fold(0, u64::saturating_add),
        files: files.into_iter().take(top).collect(),
    }
}

fn seconds(span: Micros) -> f64 {
    Duration::from(span).as_secs_f64()
}

fn start_name(start: Start) -> &'static str {
    match start {
        Start::Launch => "launch",
        Start::Burst => "burst",
    }
}

fn prior(episode: &table::Episode, variant: &table::Variant) -> f32 {
    let total: f32 = episode.variants.iter().map(|variant| variant.weight).sum();
    variant.weight / total.max(f32::MIN_POSITIVE)
}

fn step_for(steps: &[Step], file: FileId) -> Option<&Step> {
    steps.iter().find(|step| step.file == file)
}

/// The variant of which `file` is a sign.
fn selected(episode: &table::Episode, file: FileId) -> Option<usize> {
    let mut variants = episode.variants.iter();
    let at = variants.position(|variant| step_for(&variant.steps, file).is_some())?;
    signs(episode, at).contains(&file).then_some(at)
}

/// Files that are opened tell more than names that are only looked up, so they come first.
fn signs(episode: &table::Episode, variant: usize) -> Vec<FileId> {
    if episode.variants.len() < 2 {
        return Vec::new();
    }
    let others = episode
        .variants
        .iter()
        .enumerate()
        .filter(|&(at, _)| at != variant);
    let mut seen: HashSet<FileId> = others
        .flat_map(|(_, other)| &other.steps)
        .map(|step| step.file)
        .collect();
    let mut own: Vec<&Step> = episode.variants[variant].steps.iter().collect();
    own.sort_by_key(|step| (step.action == Action::LookUp, step.probability < 0.5));
    let unique = own
        .iter()
        .map(|step| step.file)
        .filter(|&file| seen.insert(file));
    unique.take(MOST_SIGNS).collect()
}

struct Reader<'a> {
    table: &'a Table,
    top: usize,
}

impl Reader<'_> {
    fn name(&self, file: FileId) -> Name {
        self.table.file(file).path.clone()
    }

    fn names(&self, files: &[FileId]) -> Vec<Name> {
        files.iter().map(|&file| self.name(file)).collect()
    }

    fn episode(&self, episode: &table::Episode, only: Option<usize>) -> Episode {
        let mut shared: HashMap<FileId, f32> = HashMap::default();
        for variant in &episode.variants {
            let files: HashSet<FileId> = variant.steps.iter().map(|step| step.file).collect();
            for file in files {
                *shared.entry(file).or_default() += prior(episode, variant);
            }
        }
        let mut variants: Vec<Variant> = (0..episode.variants.len())
            .filter(|&at| only.is_none_or(|only| only == at))
            .map(|at| self.variant(episode, at, &shared, only.is_some()))
            .collect();
        variants.sort_by(|a, b| b.probability.total_cmp(&a.probability));
        variants.truncate(self.top);
        Episode {
            start: start_name(episode.start),
            triggers: self.names(&episode.triggers),
            uid: episode.user,
            variant_count: episode.variants.len(),
            variants,
        }
    }

    /// With `from_sign`, the list of files starts where the variant becomes known.
    fn variant(
        &self,
        episode: &table::Episode,
        at: usize,
        shared: &HashMap<FileId, f32>,
        from_sign: bool,
    ) -> Variant {
        let variant = &episode.variants[at];
        let signs = self.names(&signs(episode, at));
        let files = self.fetches(&variant.steps, shared);
        let first_sign = files
            .iter()
            .position(|fetch| from_sign && signs.contains(&fetch.path));
        let files = &files[first_sign.unwrap_or(0)..];
        Variant {
            probability: prior(episode, variant),
            weight: variant.weight,
            signs,
            file_count: files.len(),
            read_file_count: files
                .iter()
                .filter(|fetch| fetch.action.starts_with("read"))
                .count(),
            bytes: files
                .iter()
                .filter_map(|fetch| fetch.bytes)
                .fold(0, u64::saturating_add),
            files: files.iter().take(self.top).cloned().collect(),
            followers: variant
                .followers
                .iter()
                .map(|next| self.follower(next))
                .collect(),
        }
    }

    fn follower(&self, follower: &table::Follower) -> Follower {
        let episode = &self.table.episodes[follower.episode as usize];
        Follower {
            trigger: episode
                .triggers
                .first()
                .map(|&file| self.name(file))
                .unwrap_or_default(),
            signs: self.names(&signs(episode, follower.variant as usize)),
            probability: follower.probability,
            after_s: seconds(follower.after),
        }
    }

    fn rule(&self, rule: &table::Rule) -> Rule {
        let files = self.fetches(&rule.steps, &HashMap::default());
        Rule {
            context: self.names(&rule.context),
            file_count: files.len(),
            files: files.into_iter().take(self.top).collect(),
        }
    }

    fn fetches(&self, steps: &[Step], shared: &HashMap<FileId, f32>) -> Vec<Fetch> {
        let mut by_file: HashMap<FileId, Vec<&Action>> = HashMap::default();
        for step in steps {
            by_file.entry(step.file).or_default().push(&step.action);
        }
        let fetch = |step: &Step| {
            let file = self.table.file(step.file);
            let (action, bytes) = combined(&by_file.remove(&step.file)?, file);
            Some(Fetch {
                path: file.path.clone(),
                action,
                bytes,
                probability: step.probability,
                due_s: seconds(step.due),
                shared: shared.get(&step.file).map_or(1.0, |share| share.min(1.0)),
            })
        };
        steps.iter().filter_map(fetch).collect()
    }

    fn causes(&self, file: FileId) -> Vec<Cause> {
        let cause = |kind, after: &[FileId], probability, step: &Step| Cause {
            kind,
            after: self.names(after),
            probability,
            due_s: seconds(step.due),
        };
        let of_episode = |episode: &table::Episode| {
            let mut uses = (episode.variants.iter())
                .filter_map(|variant| {
                    Some((prior(episode, variant), step_for(&variant.steps, file)?))
                })
                .peekable();
            let (_, first) = *uses.peek().filter(|_| !episode.triggers.contains(&file))?;
            let chance: f32 = uses.map(|(prior, step)| prior * step.probability).sum();
            Some(cause(
                start_name(episode.start),
                episode.triggers.get(..1)?,
                chance.min(1.0),
                first,
            ))
        };
        let plain = |kind, after: &[FileId], steps: &[Step]| {
            step_for(steps, file).map(|step| cause(kind, after, step.probability, step))
        };
        let rules = self.table.rules.iter();
        (self.table.episodes.iter().filter_map(of_episode))
            .chain(rules.filter_map(|rule| plain("rule", &rule.context, &rule.steps)))
            .chain(plain("startup", &[], &self.table.startup))
            .collect()
    }
}

/// The most that `actions` load of `file`, in words and in bytes.
fn combined(actions: &[&Action], file: &table::File) -> (&'static str, Option<u64>) {
    let mut pages = PageSet::default();
    for action in actions {
        match action {
            Action::ReadAll => return ("read all", file.version.map(|version| version.size)),
            Action::List => return ("list", None),
            Action::Read(runs) => pages.extend(runs.iter().copied()),
            Action::LookUp => {}
        }
    }
    match pages.is_empty() {
        true => ("look up", None),
        false => ("read", Some(pages.bytes())),
    }
}
