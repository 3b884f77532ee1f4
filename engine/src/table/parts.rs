//! What a table is made of. Its stored form follows these types, so they must not change.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Name, Pages};

/// The name of the default predictor.
pub const AUTO: &str = "auto";

/// A position in [`Table::files`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct FileId(pub u32);

impl FileId {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// Tells a file from the one that an upgrade puts in its place.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Version {
    pub size: u64,
    /// Unknown in imported traces.
    pub mtime_ns: Option<i64>,
}

impl Version {
    /// What holds for a copy on another machine.
    pub fn of_size(size: u64) -> Self {
        Self {
            size,
            mtime_ns: None,
        }
    }

    /// Whether ranges that were learned on this hold for a file of the version `found`.
    pub fn matches(self, found: Self) -> bool {
        self.size == found.size
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct File {
    #[serde(with = "exact_name")]
    pub path: Name,
    /// The content that the learned ranges belong to.
    pub version: Option<Version>,
    /// A hint at where its inode lies. A wrong one costs a request and misleads nothing.
    pub inode: Option<u32>,
}

impl File {
    /// Whatever lies at `path`.
    pub fn unversioned(path: Name) -> Self {
        Self {
            path,
            version: None,
            inode: None,
        }
    }

    /// Whether it was learned with all that tells it from another.
    pub fn has_exact_version(&self) -> bool {
        self.version.is_some_and(|it| it.mtime_ns.is_some())
    }
}

/// What to load of a file.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Action {
    /// Only the directories and the inode on the way to it, or the fact that it is not there.
    LookUp,
    /// The entries of a directory.
    List,
    /// These pages, in ascending order.
    Read(Arc<[Pages]>),
    /// The whole file, as far as the reader's budget goes: the trace had no ranges.
    ReadAll,
}

impl Action {
    /// Whether it loads any of the file's content.
    pub fn reads(&self) -> bool {
        matches!(self, Self::Read(_) | Self::ReadAll)
    }

    /// The pages that it names.
    pub fn runs(&self) -> &[Pages] {
        match self {
            Self::Read(runs) => runs,
            _ => &[],
        }
    }

    /// The size of the pages that it names.
    pub fn bytes(&self) -> u64 {
        self.runs().iter().map(|run| run.bytes()).sum()
    }
}

/// A span of time, in the 32 bits that a table can afford for each step.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Micros(pub u32);

impl From<Duration> for Micros {
    fn from(span: Duration) -> Self {
        Self(u32::try_from(span.as_micros()).unwrap_or(u32::MAX))
    }
}

impl From<Micros> for Duration {
    fn from(span: Micros) -> Self {
        Self::from_micros(span.0.into())
    }
}

/// One prediction.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Step {
    pub file: FileId,
    pub action: Action,
    /// The chance that it is needed, given that its rule or variant applies.
    pub probability: f32,
    /// The expected time from the trigger to the need.
    pub due: Micros,
}

/// Which references count as following each other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stream {
    /// All of them, in time order.
    #[default]
    Global,
    /// Those of one process.
    Process,
}

/// After the references of `context`, oldest first, fetch `steps`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Rule {
    pub context: Vec<FileId>,
    pub steps: Vec<Step>,
}

/// How an episode begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Start {
    /// A process executes the trigger.
    Launch,
    /// A process that has been quiet opens the trigger.
    Burst,
}

/// What a process and its descendants read after a trigger.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Episode {
    pub start: Start,
    /// Whose launches it was learned from. It is stored apart, since version 1 has none.
    #[serde(skip)]
    pub user: u32,
    /// The resolved path, then the other names by which it has been launched.
    pub triggers: Vec<FileId>,
    pub variants: Vec<Variant>,
}

impl Episode {
    /// How often it was seen, with older observations counting for less.
    pub fn weight(&self) -> f32 {
        self.variants.iter().map(|variant| variant.weight).sum()
    }
}

/// One way that an episode has gone, such as one script of an interpreter.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Variant {
    /// How often it was seen, with older sightings counting for less.
    pub weight: f32,
    /// When its latest sighting ended, since the Unix epoch.
    pub seen_ns: i64,
    /// In order of need. A large file has a step for each stretch in which new pages are used.
    pub steps: Vec<Step>,
    /// What tends to start after this has ended.
    pub followers: Vec<Follower>,
}

/// An episode that comes after a pause.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Follower {
    /// A position in [`Table::episodes`].
    pub episode: u32,
    /// A position in that episode's variants.
    pub variant: u32,
    pub probability: f32,
    /// The expected length of the pause.
    pub after: Micros,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Table {
    /// The SPEC that trained it.
    pub predictor: String,
    /// Whether training saw only what [`crate::filter`] keeps, so that contexts skip the rest.
    pub filtered: bool,
    /// The stream that the contexts of `rules` are taken from.
    pub stream: Stream,
    pub files: Vec<File>,
    pub rules: Vec<Rule>,
    pub episodes: Vec<Episode>,
    /// What is usually read soon after the machine starts, in order of need.
    pub startup: Vec<Step>,
}

impl Table {
    pub fn file(&self, id: FileId) -> &File {
        &self.files[id.index()]
    }

    /// Whether it is of the predictor that also reads ahead where it has learned nothing.
    pub fn is_auto(&self) -> bool {
        self.predictor == AUTO
    }

    /// Whether it has learned nothing.
    pub fn is_empty(&self) -> bool {
        self.rules.is_empty() && self.episodes.is_empty() && self.startup.is_empty()
    }

    /// The memory that its steps and rules take, without file names.
    pub fn step_bytes(&self) -> usize {
        let steps = (self.steps()).map(|step| size_of_val(step) + size_of_val(step.action.runs()));
        steps.sum::<usize>() + size_of_val(&*self.rules)
    }

    /// Every step, whatever triggers it.
    pub fn steps(&self) -> impl Iterator<Item = &Step> {
        let variants = self.episodes.iter().flat_map(|episode| &episode.variants);
        (self.rules.iter().flat_map(|rule| &rule.steps))
            .chain(variants.flat_map(|variant| &variant.steps))
            .chain(&self.startup)
    }
}

/// Stores a name as its bytes, where its own `Serialize` would give lossy text.
mod exact_name {
    use serde::{Deserialize, Deserializer, Serializer};

    use crate::Name;

    pub fn serialize<S: Serializer>(name: &Name, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(name.as_bytes())
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Name, D::Error> {
        <&[u8]>::deserialize(deserializer).map(Name::new)
    }
}
