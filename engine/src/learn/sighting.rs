//! Turns the events of one occurrence of an episode into needs, in order.

use std::time::Duration;

use foldhash::HashMap;

use super::Need;
use crate::event::{Event, Flags, Op};
use crate::table::{Action, Micros, Version};
use crate::{Name, PageSet, Pages};

/// One occurrence contributes no more than this.
const MAX_NEEDS: usize = 20_000;
const MAX_BYTES: u64 = 1 << 30;
/// A file's further pages join its latest need until that has this many, or is this old. Then a
/// new one starts, so that a large file is fetched in the order in which it is used.
const STRETCH_PAGES: u32 = 256;
const STRETCH_TIME: Micros = Micros(250_000);

#[derive(Clone, Debug, Default)]
struct FileUse {
    /// The position of its latest draft.
    draft: usize,
    pages: PageSet,
    version: Option<Version>,
    inode: Option<u32>,
    opened: bool,
    listed: bool,
    /// The episode wrote it, so what it reads back is in memory and will differ next time.
    created: bool,
}

#[derive(Clone, Debug)]
struct Draft {
    path: Name,
    pages: PageSet,
    count: u32,
    due: Micros,
}

#[derive(Clone, Debug, Default)]
pub struct Sighting {
    files: HashMap<Name, FileUse>,
    drafts: Vec<Draft>,
    bytes: u64,
    /// Whether the source records reads. If not, an open stands for the whole file.
    has_reads: bool,
    /// The time that the episode would have taken so far with everything cached.
    running_ns: u64,
    /// Up to here, time has been counted as running or as waiting.
    counted_ns: i64,
}

impl Sighting {
    /// `alias` is the name by which the program was asked for.
    pub fn new(began_ns: i64, alias: Option<&Name>) -> Self {
        let mut sighting = Self {
            counted_ns: began_ns,
            ..Self::default()
        };
        if let Some(path) = alias {
            sighting.observe(&Event {
                time_ns: began_ns,
                op: Op::Lookup,
                path: path.clone(),
                ..Event::default()
            });
        }
        sighting
    }

    /// Returns whether `event` used anything for the first time.
    pub fn observe(&mut self, event: &Event) -> bool {
        let due = self.advance(event);
        if self.drafts.len() >= MAX_NEEDS || self.bytes >= MAX_BYTES {
            return false;
        }
        let draft = |drafts: &mut Vec<Draft>| {
            drafts.push(Draft {
                path: event.path.clone(),
                pages: PageSet::default(),
                count: 0,
                due,
            });
            drafts.len() - 1
        };
        let known = self.drafts.len();
        let file = match self.files.get_mut(&event.path) {
            Some(file) => file,
            None => self.files.entry(event.path.clone()).or_insert(FileUse {
                draft: draft(&mut self.drafts),
                ..FileUse::default()
            }),
        };
        let mut is_new = self.drafts.len() > known;
        let is_directory = event.flags.contains(Flags::DIRECTORY);
        file.created |= event.flags.contains(Flags::CREATED);
        file.listed |= event.op == Op::List && event.errno == 0;
        file.inode = event
            .inode
            .and_then(|inode| inode.try_into().ok())
            .or(file.inode);
        file.opened |= event.is_reference() && !is_directory;
        // The first version seen is the one that the next launch will find, unless this one writes.
        if file.version.is_none() && !is_directory && !file.created {
            file.version = event.size.map(|size| Version {
                size,
                mtime_ns: event.mtime_ns,
            });
        }
        self.has_reads |= matches!(event.op, Op::Read | Op::Fault);
        let Some(mut pages) = event.pages().filter(|_| !file.created) else {
            return is_new;
        };
        if let Some(version) = file.version {
            pages = pages.intersect(Pages::covering(0, version.size));
        }
        pages = pages.intersect(Pages::covering(event.offset, MAX_BYTES - self.bytes));
        for run in file
            .pages
            .missing(pages)
            .flat_map(|run| run.chunks(STRETCH_PAGES))
        {
            let latest = &self.drafts[file.draft];
            let is_stale = latest.count > 0 && due.0 - latest.due.0 > STRETCH_TIME.0;
            if is_stale || latest.count + run.len() > STRETCH_PAGES {
                file.draft = draft(&mut self.drafts);
            }
            let latest = &mut self.drafts[file.draft];
            latest.pages.insert(run);
            latest.count += run.len();
            self.bytes += run.bytes();
            is_new = true;
        }
        file.pages.insert(pages);
        is_new
    }

    pub fn into_needs(self) -> Vec<Need> {
        let need = |draft: Draft| {
            let file = &self.files[&draft.path];
            let action = match draft.pages.runs() {
                [] if file.listed => Action::List,
                [] if file.opened && !file.created && !self.has_reads => Action::ReadAll,
                [] => Action::LookUp,
                runs => Action::Read(runs.into()),
            };
            let version = file
                .version
                .filter(|_| !matches!(action, Action::LookUp | Action::List));
            Need {
                path: draft.path,
                version,
                inode: file.inode.filter(|_| !file.created),
                action,
                probability: 1.0,
                due: draft.due,
            }
        };
        self.drafts.into_iter().map(need).collect()
    }

    /// The running time at `event`. Waits are left out, since prefetching is to remove them.
    fn advance(&mut self, event: &Event) -> Micros {
        self.running_ns = (self.running_ns)
            .saturating_add(event.time_ns.saturating_sub(self.counted_ns).max(0) as u64);
        let waited_ns = if event.flags.contains(Flags::WAITED) {
            event.latency_ns
        } else {
            0
        };
        self.counted_ns = self
            .counted_ns
            .max(event.time_ns.saturating_add_unsigned(waited_ns));
        Duration::from_nanos(self.running_ns).into()
    }
}
