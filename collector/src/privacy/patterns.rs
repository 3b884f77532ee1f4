//! Matching a name against many patterns, without touching a file.

use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use engine::{Name, container};
use foldhash::{HashMap, HashSet};
use globset::GlobSet;

use super::links::Links;
use super::pattern::{Pattern, as_path, compile};

/// How many folders one wildcard is tried on, in the search for links.
const MOST_EXPANDED: usize = 4096;

/// Cheap to clone.
#[derive(Clone, Debug, Default)]
pub struct Patterns(Arc<Index>);

#[derive(Debug, Default)]
struct Index {
    /// Covered with all below them.
    paths: HashSet<Vec<u8>>,
    /// By the folder that they start from.
    globs: HashMap<Vec<u8>, Vec<GlobSet>>,
    anywhere: Vec<GlobSet>,
    /// The last components that have no wildcard.
    names: HashSet<Vec<u8>>,
}

impl Patterns {
    /// Recorded paths have their links resolved, so a pattern that leads through a link also
    /// covers where that leads now. No server is asked.
    pub fn new(patterns: &[Pattern]) -> Self {
        let (mut index, mut links) = (Index::default(), Links::default());
        for pattern in patterns {
            index.names.extend(pattern.last_name());
            let Some(folder) = &pattern.folder else {
                index.anywhere.extend(pattern.glob.clone());
                continue;
            };
            let real = links.resolve(folder).path;
            if pattern.last_name().is_some() {
                let matches = expand(&real, &pattern.rest, &mut links);
                (index.paths).extend(matches.iter().filter_map(|path| links.target(path)));
            }
            for folder in [folder.clone(), real] {
                match &pattern.glob {
                    Some(glob) => index.globs.entry(folder).or_default().push(glob.clone()),
                    None => drop(index.paths.insert(folder)),
                }
            }
        }
        Self(index.into())
    }

    pub fn is_empty(&self) -> bool {
        self.0.paths.is_empty() && self.0.globs.is_empty() && self.0.anywhere.is_empty()
    }

    /// A container's file is covered by its path inside the container.
    pub fn covers(&self, name: &Name) -> bool {
        self.covers_path(container::path(name).unwrap_or(name.as_bytes()))
    }

    pub(super) fn covers_path(&self, path: &[u8]) -> bool {
        let index = &self.0;
        let matches = |globs: &[GlobSet], rest| globs.iter().any(|it| it.is_match(as_path(rest)));
        let covers_from = |folder: &[u8]| {
            let globs = index.globs.get(folder).zip(path.get(folder.len() + 1..));
            index.paths.contains(folder) || globs.is_some_and(|(globs, rest)| matches(globs, rest))
        };
        !path.is_empty() && (ancestors(path).any(covers_from) || matches(&index.anywhere, path))
    }

    /// The folder or file on the way to `path` that a pattern calls by its name.
    pub(super) fn named_in<'a>(&self, path: &'a [u8]) -> Option<&'a [u8]> {
        let named = ancestors(path).find(|folder| self.covers_path(folder))?;
        let name = named.rsplit(|&byte| byte == b'/').next()?;
        self.0.names.contains(name).then_some(named)
    }
}

/// `path` up to each slash, and then whole. The root is empty.
pub(super) fn ancestors(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    let ends = (0..path.len()).filter(|&at| path[at] == b'/');
    ends.chain([path.len()]).map(|end| &path[..end])
}

/// What a shell would make of the components `parts` below `folder`, on local file systems.
fn expand(folder: &[u8], parts: &[Vec<u8>], links: &mut Links) -> Vec<Vec<u8>> {
    let mut found = vec![folder.to_vec()];
    for part in parts {
        let Ok(glob) = compile(&[part], true) else {
            return Vec::new();
        };
        let children = found.iter().flat_map(|folder| {
            let names = links.list(folder).into_iter();
            let matching = names.filter(|name| glob.is_match(name));
            matching.map(move |name| [folder, &b"/"[..], name.as_bytes()].concat())
        });
        found = children.take(MOST_EXPANDED).collect();
    }
    found
}
