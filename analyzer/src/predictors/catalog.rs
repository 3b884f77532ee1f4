//! The name of each file that was referred to, and what of it was used.

use engine::event::{Event, Flags, Op};
use engine::table::{Action, Version};
use engine::{Name, PageSet, Pages};

use super::Key;
use super::recent::Recent;

/// Past this a file is read at random, and more ranges would predict nothing.
const MOST_RUNS: usize = 512;
/// For names and ranges, beside the entries themselves.
const MOST_BYTES: usize = 128 << 20;

/// One file.
#[derive(Debug)]
pub struct CatalogEntry {
    pub path: Name,
    /// The content that the ranges belong to.
    pub version: Option<Version>,
    pub(crate) references: u32,
    pages: PageSet,
    /// The position in `Catalog::hosts_with_reads` of the host that last referred to it.
    host: u32,
    executed: bool,
    listed: bool,
    /// Those of its latest reference.
    flags: Flags,
}

/// Turns a [`Key`] back into a path and ranges. It forgets the files unused for longest.
#[derive(Debug)]
pub struct Catalog {
    files: Recent<Key, CatalogEntry>,
    hosts_with_reads: Vec<bool>,
    /// At least what names and ranges take.
    charged: usize,
}

impl Default for Catalog {
    fn default() -> Self {
        Self {
            files: Recent::with_slots(19),
            hosts_with_reads: vec![false],
            charged: 0,
        }
    }
}

impl CatalogEntry {
    fn note_version(&mut self, event: &Event) {
        let Some(size) = event.size else { return };
        let version = Version {
            size,
            mtime_ns: event.mtime_ns.or(self.version.and_then(|old| old.mtime_ns)),
        };
        let outdated = |old: Version| {
            old.size != size || (old.mtime_ns.is_some() && old.mtime_ns != version.mtime_ns)
        };
        if self.version.replace(version).is_some_and(outdated) {
            self.pages = PageSet::default();
        }
    }

    fn bytes(&self) -> usize {
        self.path.as_bytes().len() + size_of_val(self.pages.runs())
    }
}

impl Catalog {
    /// Takes an event that passed the filter, and returns its file if it is a reference.
    pub fn observe(&mut self, event: &Event) -> Option<Key> {
        if self.charged > MOST_BYTES {
            self.shrink();
        }
        if event.is_reference() {
            return (!event.path.is_empty()).then(|| self.refer(event));
        }
        if let Some(pages) = event.pages() {
            self.read(event, pages);
        } else if event.op == Op::List
            && let Some(known) = self.files.get_mut(&Key::of(&event.path))
        {
            known.listed = true;
        }
        None
    }

    /// Takes from `event` only whether this host's reads are traced.
    pub(crate) fn note_source(&mut self, event: &Event) {
        if let Some(traced) = self.hosts_with_reads.last_mut() {
            *traced |= matches!(event.op, Op::Read | Op::Fault);
        }
    }

    /// The next event is another host's, whose trace may have been made differently.
    pub fn end_stream(&mut self) {
        self.hosts_with_reads.push(false);
    }

    /// Unknown for a file that was predicted by its name alone, or that has been forgotten.
    pub fn get(&self, file: Key) -> Option<&CatalogEntry> {
        self.files.get(&file)
    }

    /// What to load of a file: the ranges that were used, or all of it if the trace cannot tell.
    pub fn action(&self, known: &CatalogEntry) -> Action {
        let reads_are_traced = self.hosts_with_reads[known.host as usize];
        let holds_nothing = known
            .flags
            .intersects(Flags::DIRECTORY | Flags::CREATED | Flags::UNCACHED);
        if !known.pages.is_empty() {
            Action::Read(known.pages.runs().into())
        } else if known.listed {
            Action::List
        } else if !holds_nothing && (known.executed || !reads_are_traced) {
            Action::ReadAll
        } else {
            Action::LookUp
        }
    }

    fn refer(&mut self, event: &Event) -> Key {
        let file = Key::of(&event.path);
        let known = self.files.entry(file, || {
            self.charged += event.path.as_bytes().len();
            CatalogEntry {
                path: event.path.clone(),
                version: None,
                references: 0,
                pages: PageSet::default(),
                host: 0,
                executed: false,
                listed: false,
                flags: Flags::empty(),
            }
        });
        known.references = known.references.saturating_add(1);
        known.host = self.hosts_with_reads.len() as u32 - 1;
        known.executed |= event.op == Op::Exec;
        known.flags = event.flags;
        known.note_version(event);
        file
    }

    fn read(&mut self, event: &Event, pages: Pages) {
        self.note_source(event);
        let Some(known) = self.files.get_mut(&Key::of(&event.path)) else {
            return;
        };
        known.note_version(event);
        let runs = known.pages.runs().len();
        if runs < MOST_RUNS {
            known.pages.insert(pages);
            self.charged += known.pages.runs().len().saturating_sub(runs) * size_of::<Pages>();
        }
    }

    #[cold]
    fn shrink(&mut self) {
        loop {
            self.charged = self.files.iter().map(|(_, known)| known.bytes()).sum();
            if self.charged <= MOST_BYTES * 3 / 4 || self.files.len() < 2 {
                return;
            }
            self.files.forget_older_half();
        }
    }
}
