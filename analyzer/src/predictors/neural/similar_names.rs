//! Proposes names that are derived from a recent one, and so can name a file never seen before.
//!
//! It learns transforms such as "the latest `.c` file in this subtree, with `.o` in its place".

use engine::Name;

use super::features::Features;
use super::followers::Followers;
use super::process::{DEPTH, Process, Seen};
use super::process_tree::{ProcessTree, Subtree};
use super::sorted_names::SortedNames;
use super::source::{CandidateSource, SIMILAR_NAMES};
use crate::predictors::Key;
use crate::predictors::key::chain;
use crate::predictors::recent::Recent;

/// Which recent file to start from.
#[derive(Clone, Copy)]
enum Base {
    /// So many references back.
    Own(u8),
    /// The `nth` latest notable file with this ending, `up` generations up.
    Subtree { up: u8, ending: u64, nth: u8 },
}

/// What the new name shares with the base. The strongest likeness comes first.
#[derive(Clone, Copy, Default)]
enum Shared {
    #[default]
    Everything,
    FolderAndStem,
    Name,
    Stem,
    /// It lies in the base, which is a folder.
    Inside,
    /// All but the number at the end of the stem.
    Series,
    /// It comes next in [`SortedNames`].
    Order,
    Folder,
}

#[derive(Clone, Copy, Default)]
struct Transform {
    base: Base,
    shared: Shared,
    /// The digest of the parts that are not shared.
    rest: u64,
}

impl Default for Base {
    fn default() -> Self {
        Self::Own(0)
    }
}

impl Shared {
    const ALL: [Self; 8] = [
        Self::Everything,
        Self::FolderAndStem,
        Self::Name,
        Self::Stem,
        Self::Inside,
        Self::Series,
        Self::Order,
        Self::Folder,
    ];

    fn holds(self, base: &Seen, next: &Seen, sorted_names: &SortedNames) -> bool {
        let (a, b) = (base.parts, next.parts);
        match self {
            Self::Everything => base.file == next.file,
            Self::FolderAndStem => (a.folder, a.stem) == (b.folder, b.stem),
            Self::Name => (a.stem, a.ending) == (b.stem, b.ending),
            Self::Stem => a.stem == b.stem,
            Self::Inside => base.inside == b.folder,
            Self::Series => (a.folder, a.series, a.ending) == (b.folder, b.series, b.ending),
            Self::Order => a.folder == b.folder && sorted_names.after(base.file) == Some(next.file),
            Self::Folder => a.folder == b.folder,
        }
    }

    fn digest(self, base: &Seen, sorted_names: &SortedNames) -> Option<u64> {
        let parts = base.parts;
        Some(match self {
            Self::Everything | Self::Series => base.file.0,
            Self::FolderAndStem => parts.folder.wrapping_add(parts.stem),
            Self::Name => parts.stem.wrapping_add(parts.ending),
            Self::Stem => parts.stem,
            Self::Inside => base.inside,
            Self::Order => sorted_names.after(base.file)?.0,
            Self::Folder => parts.folder,
        })
    }
}

/// The files that a transform can start from.
struct Bases<'a> {
    own: &'a [Seen; DEPTH],
    subtrees: [&'a Subtree; 3],
    sorted_names: &'a SortedNames,
}

impl<'a> Bases<'a> {
    fn of(process: &'a Process, subtrees: &'a ProcessTree, sorted_names: &'a SortedNames) -> Self {
        Self {
            own: &process.past.files,
            subtrees: subtrees.around(process),
            sorted_names,
        }
    }

    fn apply(&self, transform: Transform) -> Option<Key> {
        let base = match transform.base {
            Base::Own(back) => &self.own[usize::from(back)],
            Base::Subtree { up, ending, nth } => {
                (self.subtrees[usize::from(up)].ending_in(ending)).nth(nth.into())?
            }
        };
        Some(Key(transform
            .shared
            .digest(base, self.sorted_names)?
            .wrapping_add(transform.rest)))
    }

    fn own(&self) -> impl Iterator<Item = (Base, &Seen)> {
        (0..).map(Base::Own).zip(self.own)
    }

    fn of_subtrees(&self) -> impl Iterator<Item = (Base, &Seen)> {
        (self.subtrees.iter().zip(0..)).flat_map(|(subtree, up)| {
            subtree.notable.iter().enumerate().map(move |(at, seen)| {
                let ending = seen.parts.ending;
                let later = subtree.notable[..at].iter();
                let nth = later.filter(|other| other.parts.ending == ending).count() as u8;
                (Base::Subtree { up, ending, nth }, seen)
            })
        })
    }
}

/// The transform that gives `next` from the base most like it, and of those from the nearest.
fn explain<'a>(
    bases: impl Iterator<Item = (Base, &'a Seen)>,
    next: &Seen,
    sorted_names: &SortedNames,
) -> Option<Transform> {
    let transforms = bases.filter_map(|(base, seen)| {
        let shared = Shared::ALL
            .into_iter()
            .find(|shared| shared.holds(seen, next, sorted_names))?;
        Some(Transform {
            base,
            shared,
            rest: next.file.0.wrapping_sub(shared.digest(seen, sorted_names)?),
        })
    });
    transforms.min_by_key(|transform| transform.shared as u8)
}

fn digests(process: &Process) -> [u64; SIMILAR_NAMES] {
    let parts = |back: usize| process.past.files[back].parts;
    let (last_routine, since) = process.last_routine;
    let contexts = [
        [process.program, process.latest().file.0, 0, 0],
        [
            process.program,
            last_routine.0,
            since.min(4).into(),
            parts(0).ending,
        ],
        [
            process.program,
            parts(0).ending,
            parts(1).ending,
            parts(2).ending,
        ],
        [parts(0).series, parts(0).ending, 0, 0],
        [process.program, 0, 0, 0],
    ];
    std::array::from_fn(|kind| {
        contexts[kind % contexts.len()]
            .into_iter()
            .fold(kind as u64, chain)
    })
}

pub(super) struct SimilarNames {
    transforms: Recent<u64, Followers<Transform>>,
    sorted_names: SortedNames,
}

impl Default for SimilarNames {
    fn default() -> Self {
        Self {
            transforms: Recent::with_slots(19),
            sorted_names: SortedNames::default(),
        }
    }
}

impl SimilarNames {
    pub fn propose(&self, process: &Process, subtrees: &ProcessTree, features: &mut Features) {
        let bases = Bases::of(process, subtrees, &self.sorted_names);
        for (kind, digest) in digests(process).into_iter().enumerate() {
            for (transform, mut confidence) in self
                .transforms
                .get(&digest)
                .into_iter()
                .flat_map(Followers::iter)
            {
                confidence.class |= (transform.shared as u64) << 12;
                // A likeness seen once is mostly chance.
                confidence.prior *= confidence.prior;
                if let Some(file) = bases.apply(transform) {
                    features.propose(CandidateSource::SimilarName(kind), file, confidence);
                }
            }
        }
    }

    pub fn learn(&mut self, process: &Process, subtrees: &ProcessTree, next: &Seen, path: &Name) {
        let bases = Bases::of(process, subtrees, &self.sorted_names);
        let own = std::cell::LazyCell::new(|| explain(bases.own(), next, &self.sorted_names));
        let of_subtrees =
            std::cell::LazyCell::new(|| explain(bases.of_subtrees(), next, &self.sorted_names));
        for (kind, digest) in digests(process).into_iter().enumerate() {
            self.transforms.entry(digest, Followers::default).count(
                |transform| bases.apply(transform) == Some(next.file),
                || {
                    if kind < SIMILAR_NAMES / 2 {
                        *own
                    } else {
                        *of_subtrees
                    }
                },
            );
        }
        self.sorted_names.add(next, path);
    }

    pub fn bytes(&self) -> usize {
        self.transforms.bytes() + self.sorted_names.bytes()
    }
}
