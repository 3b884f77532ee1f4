//! Stable groups: files that First Stable Successor chains together, to be fetched in one go.
//!
//! This is the implicit prefetching of Shah et al., "Identifying Stable File Access Patterns".

mod chains;
mod export;
mod link;
#[cfg(test)]
mod tests;

use std::num::NonZeroU32;

use engine::event::{Event, Flags};
use engine::table::Micros;
use engine::{Name, filter};
use serde::Serialize;

use self::link::{Link, Moment};
use crate::predictors::fss::FirstStable;
use crate::predictors::recent::Recent;
use crate::predictors::successor::{Choice, Streak};
use crate::predictors::{Catalog, Key, ProcessIds, elapsed, ends_stream};
use crate::train::Options;

/// Files that are referred to one after another. No file is in two groups.
#[derive(Clone, Debug, Serialize)]
pub struct Group {
    /// In order of use.
    pub files: Vec<Name>,
    /// The sum of their sizes, as far as they are known.
    pub bytes: Option<u64>,
    /// How often its rarest link was followed.
    pub uses: u32,
    /// How often its links held after they had become stable.
    pub held: Option<f64>,
    /// When its last link became stable.
    pub formed_ns: Option<i64>,
    /// From then until the first of its links was followed for the last time.
    pub lifetime_s: Option<f64>,
    pub lifetime_references: u64,
    /// Whether no link has failed `m` times in a row since it last held.
    pub intact: bool,
    /// Each file, and its link to the next.
    #[serde(skip)]
    members: Vec<(Key, Option<Link>)>,
}

/// Finds the groups of a trace in one pass.
pub struct Finder {
    stability: FirstStable,
    options: Options,
    catalog: Catalog,
    files: Recent<Key, (Streak, Option<Link>)>,
    latest: Recent<u32, (Key, Moment)>,
    references: u64,
}

/// The groups of a trace, the largest first.
pub struct Groups {
    pub groups: Vec<Group>,
    pub references: u64,
    finder: Finder,
}

impl Finder {
    /// A successor is stable once it has followed `m` times in a row.
    pub fn new(m: NonZeroU32, options: Options) -> Self {
        Self {
            stability: FirstStable(m.get()),
            options,
            catalog: Catalog::default(),
            files: Recent::with_slots(19),
            latest: Recent::with_slots(16),
            references: 0,
        }
    }

    /// Takes the next event, unfiltered.
    pub fn observe(&mut self, event: &Event) {
        let stream_id = ProcessIds::from(event).stream_id(self.options.stream);
        if ends_stream(event, self.options.stream) {
            self.latest.remove(&stream_id);
        }
        if self.options.filtered && !filter::keeps(event) {
            return;
        }
        let Some(next) = self.catalog.observe(event) else {
            return;
        };
        self.references += 1;
        let now = Moment {
            time_ns: (!event.flags.contains(Flags::UNTIMED)).then_some(event.time_ns),
            reference: self.references,
        };
        if let Some(&(file, then)) = self.latest.get(&stream_id) {
            let gap = (then.time_ns.zip(now.time_ns)).map(|(from, to)| elapsed(from, to));
            self.count(file, next, now, gap.unwrap_or_default());
        }
        *self.latest.entry(stream_id, || (next, now)) = (next, now);
    }

    fn count(&mut self, file: Key, next: Key, now: Moment, gap: Micros) {
        // A file that is opened twice running must still be able to lead on to another.
        if next == file {
            return;
        }
        let (streak, link) = self.files.entry(file, Default::default);
        match link {
            Some(link) => link.count(next, now, gap),
            None => {
                *link = self.stability.choose(streak, None, next).map(|to| Link {
                    to,
                    formed: now,
                    last_held: now,
                    held: 0,
                    tried: 0,
                    failing: 0,
                    due: gap,
                });
            }
        }
    }

    /// The next event is another host's.
    pub fn end_stream(&mut self) {
        self.latest.clear();
        self.catalog.end_stream();
    }

    /// A chain of more than `most_files` is cut into groups of about equal size.
    pub fn finish(self, most_files: usize) -> Groups {
        let known = |file: Key| self.catalog.get(file).is_some();
        let links = (self.files.iter())
            .filter_map(|(&file, (_, link))| Some((file, (*link)?)))
            .filter(|(file, link)| known(*file) && known(link.to));
        let mut groups = Vec::new();
        for chain in chains::join(links.collect()) {
            let size = chain
                .len()
                .div_ceil(chain.len().div_ceil(most_files.max(2)));
            groups.extend(chain.chunks(size).filter_map(|part| self.group(part)));
        }
        groups.sort_by(|a, b| (b.files.len().cmp(&a.files.len())).then(a.files.cmp(&b.files)));
        Groups {
            groups,
            references: self.references,
            finder: self,
        }
    }

    fn group(&self, members: &[(Key, Option<Link>)]) -> Option<Group> {
        let links = || members[..members.len() - 1].iter().filter_map(|m| m.1);
        let known = || members.iter().filter_map(|m| self.catalog.get(m.0));
        let formed = links().map(|link| link.formed.reference).max()?;
        let ended = links().map(|link| link.last_held.reference).min()?;
        let formed_ns = links().map(|link| link.formed.time_ns).max()?;
        let ended_ns = links().map(|link| link.last_held.time_ns).min()?;
        let tried: f64 = links().map(|link| f64::from(link.tried)).sum();
        let held: f64 = links().map(|link| f64::from(link.held)).sum();
        let m = self.stability.0;
        Some(Group {
            files: known().map(|file| file.path.clone()).collect(),
            bytes: (known().filter_map(|file| Some(file.version?.size)))
                .reduce(u64::saturating_add),
            uses: links().map(|link| link.held.saturating_add(m)).min()?,
            held: (tried > 0.0).then(|| held / tried),
            formed_ns,
            lifetime_s: (formed_ns.zip(ended_ns))
                .map(|(from, to)| to.saturating_sub(from).max(0) as f64 / 1e9),
            lifetime_references: ended.saturating_sub(formed),
            intact: links().all(|link| link.failing < m),
            members: members.to_vec(),
        })
    }
}
