//! The parts of an explanation. The field names are the keys of `forefetch explain --json`.

use engine::Name;
use serde::Serialize;

#[derive(Clone, Debug, Serialize)]
pub struct Explanation {
    pub path: Name,
    pub predictor: String,
    /// Whether the contexts of rules are taken within each `process`, or are `global`.
    pub stream: &'static str,
    /// The episodes that this file starts.
    pub episodes: Vec<Episode>,
    /// Other files' episodes, each with only the variant that this file is an early sign of.
    pub selects: Vec<Episode>,
    /// The rules whose context ends with this file.
    pub rules: Vec<Rule>,
    pub rule_count: usize,
    /// What leads to a fetch of this file, the likeliest first.
    pub fetched_by: Vec<Cause>,
    pub fetched_by_count: usize,
}

/// All that a pack holds.
#[derive(Clone, Debug, Serialize)]
pub struct Contents {
    pub program_count: usize,
    pub programs: Vec<Name>,
    pub file_count: usize,
    pub bytes: u64,
    /// In order of need.
    pub files: Vec<Fetch>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Episode {
    /// `launch`, or `burst` for an open by a process that has been quiet.
    pub start: &'static str,
    pub triggers: Vec<Name>,
    /// Whose launches it was learned from.
    pub uid: u32,
    pub variant_count: usize,
    /// The likeliest first.
    pub variants: Vec<Variant>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Variant {
    /// Its chance before anything but the trigger is seen.
    pub probability: f32,
    /// How often it was seen, with older observations counting for less.
    pub weight: f32,
    /// The first files that it uses and no other variant does.
    pub signs: Vec<Name>,
    pub file_count: usize,
    /// Those of them whose content is read.
    pub read_file_count: usize,
    pub bytes: u64,
    /// In order of need.
    pub files: Vec<Fetch>,
    pub followers: Vec<Follower>,
}

/// All the steps for one file, as one.
#[derive(Clone, Debug, Serialize)]
pub struct Fetch {
    pub path: Name,
    /// `look up`, `list`, `read` or `read all`.
    pub action: &'static str,
    pub bytes: Option<u64>,
    pub probability: f32,
    pub due_s: f64,
    /// The chance that the variant, as yet unknown, is one that uses this file.
    pub shared: f32,
}

#[derive(Clone, Debug, Serialize)]
pub struct Follower {
    pub trigger: Name,
    pub signs: Vec<Name>,
    pub probability: f32,
    pub after_s: f64,
}

#[derive(Clone, Debug, Serialize)]
pub struct Rule {
    /// Oldest first.
    pub context: Vec<Name>,
    pub file_count: usize,
    pub files: Vec<Fetch>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Cause {
    /// `launch`, `burst`, `rule` or `startup`.
    pub kind: &'static str,
    pub after: Vec<Name>,
    pub probability: f32,
    pub due_s: f64,
}
