//! What to fetch of a pack for a command, when its words are all that is known of it.

use foldhash::{HashMap, HashSet};

use crate::PageSet;
use crate::table::{Action, Episode, FileId, Micros, Start, Step, Table, Variant};

/// What ends a word within one argument, such as the script of `sh -c`.
const SEPARATORS: &[u8] = b" \t\n;&|()<>=\"'`,:";

/// The steps for `command`, in order of need and each page once.
///
/// First come the programs that it names. If the pack does not know the first of them, all the rest
/// follows, since there is no telling what that one runs.
pub fn steps_for(pack: &Table, command: &[&[u8]]) -> Vec<Step> {
    let program = command.first().copied().map(last_name);
    let arguments = command.iter().skip(1);
    let words = arguments.flat_map(|it| it.split(|byte| SEPARATORS.contains(byte)));
    let words: Vec<&[u8]> = words.map(last_name).filter(|it| !it.is_empty()).collect();
    let clues = Clues::new(pack, &words);

    let mut launches: HashMap<&[u8], Vec<&Episode>> = HashMap::default();
    for episode in pack.episodes.iter().filter(|it| it.start == Start::Launch) {
        let name = |&id: &FileId| last_name(pack.file(id).path.as_bytes());
        for name in episode.triggers.iter().map(name).collect::<HashSet<_>>() {
            launches.entry(name).or_default().push(episode);
        }
    }
    let mut variants_of = |name: &[u8]| -> Vec<&Variant> {
        let episodes = launches.remove(name).unwrap_or_default();
        episodes.iter().flat_map(|it| &it.variants).collect()
    };

    let mut list = List::default();
    let mut own = program.map_or(Vec::new(), &mut variants_of);
    if own.is_empty() {
        own = variants_of(b"");
        own.retain(|variant| clues.score(variant).0 > 0);
    }
    let is_known = !own.is_empty();
    for variants in [own]
        .into_iter()
        .chain(words.iter().map(|it| variants_of(it)))
    {
        for group in clues.ranked(variants) {
            let heaviest = group.iter().map(|it| it.weight).fold(0.0, f32::max);
            list.append(group.iter().map(|it| (&it.steps[..], it.weight / heaviest)));
        }
    }
    if !is_known {
        list.append([(&pack.startup[..], 1.0)]);
    }
    list.steps
}

fn last_name(path: &[u8]) -> &[u8] {
    path.rsplit(|&byte| byte == b'/').next().unwrap_or(path)
}

/// The identifiers in `text`, such as `scipy` and `stats` in `scipy.stats`.
fn identifiers(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let parts = text.split(|&byte| byte.is_ascii_punctuation() && byte != b'_');
    parts.filter(|part| !part.is_empty())
}

/// What a command's arguments say about the variants of its programs.
struct Clues<'a> {
    files: Vec<Clue<'a>>,
}

/// A file's name if that is an argument, and the identifiers that its path shares with them.
type Clue<'a> = (Option<&'a [u8]>, Vec<&'a [u8]>);

impl<'a> Clues<'a> {
    /// A path has few identifiers that matter, and a pack must not make this list long.
    const MOST_PER_FILE: usize = 4;

    fn new(pack: &'a Table, words: &[&[u8]]) -> Self {
        let names: HashSet<&[u8]> = words.iter().copied().collect();
        let parts: HashSet<&[u8]> = words.iter().flat_map(|it| identifiers(it)).collect();
        let clues = pack.files.iter().map(|file| {
            let path = file.path.as_bytes();
            let shared = identifiers(path).filter(|it| parts.contains(it));
            let name = Some(last_name(path)).filter(|it| names.contains(it));
            (name, shared.take(Self::MOST_PER_FILE).collect())
        });
        Self {
            files: clues.collect(),
        }
    }

    /// How many of the arguments it reads, and how many of their identifiers are in its paths.
    fn score(&self, variant: &Variant) -> (usize, usize) {
        let (mut names, mut parts) = (HashSet::<&[u8]>::default(), HashSet::<&[u8]>::default());
        for step in variant.steps.iter().filter(|it| it.action.reads()) {
            let (name, shared) = &self.files[step.file.index()];
            names.extend(name);
            parts.extend(shared);
        }
        (names.len(), parts.len())
    }

    /// Those that read the most arguments, in two groups: with the most identifiers, and the rest.
    fn ranked<'v>(&self, variants: Vec<&'v Variant>) -> [Vec<&'v Variant>; 2] {
        let scores: Vec<(usize, usize)> = variants.iter().map(|it| self.score(it)).collect();
        let best = scores.iter().copied().max().unwrap_or_default();
        let mut groups = [Vec::new(), Vec::new()];
        for (variant, score) in variants.into_iter().zip(scores) {
            if score.0 == best.0 {
                groups[usize::from(score != best)].push(variant);
            }
        }
        groups
    }
}

/// What the steps so far load of one file.
#[derive(Default)]
struct Covered {
    pages: PageSet,
    is_whole: bool,
}

#[derive(Default)]
struct List {
    steps: Vec<Step>,
    files: HashMap<FileId, Covered>,
}

impl List {
    /// Interleaves lists that each have a share, and adds what is new in them. The traces were
    /// chosen to be replayed, so a doubtful step is not dropped but comes later.
    fn append<'a>(&mut self, lists: impl IntoIterator<Item = (&'a [Step], f32)>) {
        let mut timed: Vec<(u32, &Step)> = Vec::new();
        for (steps, share) in lists {
            let due = |step: &Step| (step.due.0 as f32 / (share * step.probability)) as u32;
            timed.extend(steps.iter().map(|step| (due(step), step)));
        }
        timed.sort_by_key(|&(due, _)| due);
        let began = self.steps.last().map_or(0, |step| step.due.0);
        for (due, step) in timed {
            let action = self.cover(step);
            self.steps.extend(action.map(|action| Step {
                file: step.file,
                action,
                probability: 1.0,
                due: Micros(began.saturating_add(due)),
            }));
        }
    }

    fn cover(&mut self, step: &Step) -> Option<Action> {
        let is_new = !self.files.contains_key(&step.file);
        let file = self.files.entry(step.file).or_default();
        match &step.action {
            Action::LookUp => is_new.then_some(Action::LookUp),
            Action::Read(runs) => {
                let left = runs.iter().flat_map(|&run| file.pages.missing(run));
                let left: std::sync::Arc<[_]> = left.collect();
                file.pages.extend(left.iter().copied());
                (!left.is_empty()).then_some(Action::Read(left))
            }
            whole => (!std::mem::replace(&mut file.is_whole, true)).then(|| whole.clone()),
        }
    }
}
