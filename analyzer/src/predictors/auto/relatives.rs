//! Witnesses that derive a name from a recent one, and so can name a file never seen before.
//!
//! They learn recipes such as "the family's latest `.c` file, with `.o` in its place".

use engine::Name;

use super::ballot::{Ballot, Witness};
use super::family::{Families, Family};
use super::followers::Followers;
use super::process::{DEPTH, Process, Seen};
use super::shelf::Shelf;
use crate::predictors::Key;
use crate::predictors::key::chain;
use crate::predictors::recent::Recent;

/// The first half take their source from the process's own past, the rest from its family's.
pub(super) const RELATIVES: usize = 10;

/// Which recent file to start from.
#[derive(Clone, Copy)]
enum Source {
    /// So many references back.
    Own(u8),
    /// The `nth` latest notable file with this ending, `up` generations up.
    Family { up: u8, ending: u64, nth: u8 },
}

/// What the new name shares with the source. The strongest likeness comes first.
#[derive(Clone, Copy, Default)]
enum Shared {
    #[default]
    Everything,
    FolderAndStem,
    Name,
    Stem,
    /// It lies in the source, which is a folder.
    Inside,
    /// All but the number at the end of the stem.
    Series,
    /// It comes next on the [`Shelf`].
    Order,
    Folder,
}

#[derive(Clone, Copy, Default)]
struct Recipe {
    source: Source,
    shared: Shared,
    /// The digest of the parts that are not shared.
    rest: u64,
}

impl Default for Source {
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

    fn holds(self, source: &Seen, next: &Seen, shelf: &Shelf) -> bool {
        let (a, b) = (source.parts, next.parts);
        match self {
            Self::Everything => source.file == next.file,
            Self::FolderAndStem => (a.folder, a.stem) == (b.folder, b.stem),
            Self::Name => (a.stem, a.ending) == (b.stem, b.ending),
            Self::Stem => a.stem == b.stem,
            Self::Inside => source.inside == b.folder,
            Self::Series => (a.folder, a.series, a.ending) == (b.folder, b.series, b.ending),
            Self::Order => a.folder == b.folder && shelf.after(source.file) == Some(next.file),
            Self::Folder => a.folder == b.folder,
        }
    }

    fn digest(self, source: &Seen, shelf: &Shelf) -> Option<u64> {
        let parts = source.parts;
        Some(match self {
            Self::Everything | Self::Series => source.file.0,
            Self::FolderAndStem => parts.folder.wrapping_add(parts.stem),
            Self::Name => parts.stem.wrapping_add(parts.ending),
            Self::Stem => parts.stem,
            Self::Inside => source.inside,
            Self::Order => shelf.after(source.file)?.0,
            Self::Folder => parts.folder,
        })
    }
}

/// The files that a recipe can start from.
struct Sources<'a> {
    own: &'a [Seen; DEPTH],
    families: [&'a Family; 3],
    shelf: &'a Shelf,
}

impl<'a> Sources<'a> {
    fn of(process: &'a Process, families: &'a Families, shelf: &'a Shelf) -> Self {
        Self {
            own: &process.past.files,
            families: families.around(process),
            shelf,
        }
    }

    fn apply(&self, recipe: Recipe) -> Option<Key> {
        let source = match recipe.source {
            Source::Own(back) => &self.own[usize::from(back)],
            Source::Family { up, ending, nth } => {
                (self.families[usize::from(up)].ending_in(ending)).nth(nth.into())?
            }
        };
        Some(Key(recipe
            .shared
            .digest(source, self.shelf)?
            .wrapping_add(recipe.rest)))
    }

    fn own(&self) -> impl Iterator<Item = (Source, &Seen)> {
        (0..).map(Source::Own).zip(self.own)
    }

    fn of_family(&self) -> impl Iterator<Item = (Source, &Seen)> {
        (self.families.iter().zip(0..)).flat_map(|(family, up)| {
            family.notable.iter().enumerate().map(move |(at, seen)| {
                let ending = seen.parts.ending;
                let later = family.notable[..at].iter();
                let nth = later.filter(|other| other.parts.ending == ending).count() as u8;
                (Source::Family { up, ending, nth }, seen)
            })
        })
    }
}

/// The recipe that gives `next` from the source most like it, and of those from the nearest.
fn explain<'a>(
    sources: impl Iterator<Item = (Source, &'a Seen)>,
    next: &Seen,
    shelf: &Shelf,
) -> Option<Recipe> {
    let recipes = sources.filter_map(|(source, seen)| {
        let shared = Shared::ALL
            .into_iter()
            .find(|way| way.holds(seen, next, shelf))?;
        Some(Recipe {
            source,
            shared,
            rest: next.file.0.wrapping_sub(shared.digest(seen, shelf)?),
        })
    });
    recipes.min_by_key(|recipe| recipe.shared as u8)
}

fn digests(process: &Process) -> [u64; RELATIVES] {
    let parts = |back: usize| process.past.files[back].parts;
    let (landmark, since) = process.landmark;
    let contexts = [
        [process.program, process.latest().file.0, 0, 0],
        [
            process.program,
            landmark.0,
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

pub(super) struct Relatives {
    recipes: Recent<u64, Followers<Recipe>>,
    shelf: Shelf,
}

impl Default for Relatives {
    fn default() -> Self {
        Self {
            recipes: Recent::with_slots(19),
            shelf: Shelf::default(),
        }
    }
}

impl Relatives {
    pub fn vote(&self, process: &Process, families: &Families, ballot: &mut Ballot) {
        let sources = Sources::of(process, families, &self.shelf);
        for (kind, digest) in digests(process).into_iter().enumerate() {
            for (recipe, mut standing) in self
                .recipes
                .get(&digest)
                .into_iter()
                .flat_map(Followers::iter)
            {
                standing.class |= (recipe.shared as u64) << 12;
                // A likeness seen once is mostly chance.
                standing.prior *= standing.prior;
                if let Some(file) = sources.apply(recipe) {
                    ballot.vote(Witness::Relative(kind), file, standing);
                }
            }
        }
    }

    pub fn learn(&mut self, process: &Process, families: &Families, next: &Seen, path: &Name) {
        let sources = Sources::of(process, families, &self.shelf);
        let own = std::cell::LazyCell::new(|| explain(sources.own(), next, &self.shelf));
        let of_family =
            std::cell::LazyCell::new(|| explain(sources.of_family(), next, &self.shelf));
        for (kind, digest) in digests(process).into_iter().enumerate() {
            self.recipes.entry(digest, Followers::default).count(
                |recipe| sources.apply(recipe) == Some(next.file),
                || {
                    if kind < RELATIVES / 2 {
                        *own
                    } else {
                        *of_family
                    }
                },
            );
        }
        self.shelf.add(next, path);
    }

    pub fn bytes(&self) -> usize {
        self.recipes.bytes() + self.shelf.bytes()
    }
}
