//! Turns the events of one occurrence of an episode, or of a boot, into steps, in order.

use std::time::Duration;

use foldhash::HashMap;

use super::gaps::Gaps;
use super::step::LearnedStep;
use crate::event::{Event, Flags, Op};
use crate::table::{Action, Micros, Version};
use crate::tuning::learn::{MAX_OBSERVED_STEPS, STEP_PAGES, STEP_TIME};
use crate::{Name, PageSet, Pages};

/// What the limit on an observation's bytes applies to.
#[derive(Clone, Copy, Debug)]
pub enum Limit {
    Total(u64),
    EachFile(u64),
}

#[derive(Clone, Debug, Default)]
struct FileUse {
    /// The position of its latest step.
    latest: usize,
    pages: PageSet,
    bytes: u64,
    version: Option<Version>,
    inode: Option<u32>,
    opened: bool,
    listed: bool,
    /// The episode wrote it, so what it reads back is in memory and will differ next time.
    created: bool,
}

#[derive(Clone, Debug)]
struct PendingStep {
    path: Name,
    pages: PageSet,
    count: u32,
    due: Micros,
}

#[derive(Clone, Debug)]
pub struct Observation {
    limit: Limit,
    files: HashMap<Name, FileUse>,
    steps: Vec<PendingStep>,
    bytes: u64,
    /// Whether the source records reads. If not, an open stands for the whole file.
    has_reads: bool,
    /// The time that the episode would have taken so far with everything cached.
    running_ns: u64,
    /// Up to here, time has been counted as running or as waiting.
    counted_ns: i64,
    pub gaps: Gaps,
    /// Whether anything has been used outside the gaps.
    pub was_watched: bool,
}

impl Observation {
    pub fn new(began_ns: i64, limit: Limit) -> Self {
        Self {
            limit,
            files: HashMap::default(),
            steps: Vec::new(),
            bytes: 0,
            has_reads: false,
            running_ns: 0,
            counted_ns: began_ns,
            gaps: Gaps::default(),
            was_watched: false,
        }
    }

    /// Returns whether `event` used anything for the first time.
    pub fn observe(&mut self, event: &Event) -> bool {
        let due = self.advance(event);
        self.was_watched |= !self.gaps.is_open();
        if self.steps.len() >= MAX_OBSERVED_STEPS
            || matches!(self.limit, Limit::Total(most) if self.bytes >= most)
        {
            return false;
        }
        let add_step = |steps: &mut Vec<PendingStep>| {
            steps.push(PendingStep {
                path: event.path.clone(),
                pages: PageSet::default(),
                count: 0,
                due,
            });
            steps.len() - 1
        };
        let known = self.steps.len();
        let file = match self.files.get_mut(&event.path) {
            Some(file) => file,
            None => self.files.entry(event.path.clone()).or_insert(FileUse {
                latest: add_step(&mut self.steps),
                ..FileUse::default()
            }),
        };
        let mut is_new = self.steps.len() > known;
        let is_directory = event.flags.contains(Flags::DIRECTORY);
        file.created |= event.flags.contains(Flags::CREATED);
        file.listed |= event.op == Op::List && event.errno == 0;
        // overlayfs may put a layer's number into the upper half.
        file.inode = event.inode.map(|inode| inode as u32).or(file.inode);
        file.opened |=
            event.is_reference() && !is_directory && !event.flags.contains(Flags::UNCACHED);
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
        let room = match self.limit {
            Limit::Total(most) => most - self.bytes,
            Limit::EachFile(most) => most.saturating_sub(file.bytes),
        };
        pages = pages.intersect(Pages::covering(event.offset, room));
        for run in file
            .pages
            .missing(pages)
            .flat_map(|run| run.chunks(STEP_PAGES))
        {
            let latest = &self.steps[file.latest];
            let is_stale = latest.count > 0 && due.0 - latest.due.0 > STEP_TIME.0;
            if is_stale || latest.count + run.len() > STEP_PAGES {
                file.latest = add_step(&mut self.steps);
            }
            let latest = &mut self.steps[file.latest];
            latest.pages.insert(run);
            latest.count += run.len();
            self.bytes += run.bytes();
            file.bytes += run.bytes();
            is_new = true;
        }
        file.pages.insert(pages);
        is_new
    }

    /// Takes a [`Op::Rest`] or a [`Op::Watch`].
    pub fn observe_marker(&mut self, marker: &Event) {
        let at = self.advance(marker);
        match marker.op {
            Op::Rest => self.gaps.open(at),
            _ => self.gaps.close(at),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.steps.is_empty()
    }

    pub fn forget(&mut self, unwanted: impl Fn(&Name) -> bool) {
        self.files.retain(|path, _| !unwanted(path));
        self.steps.retain(|step| !unwanted(&step.path));
        for (at, step) in self.steps.iter().enumerate() {
            self.files.entry(step.path.clone()).or_default().latest = at;
        }
    }

    pub fn into_steps(self) -> Vec<LearnedStep> {
        let finish = |pending: PendingStep| {
            let file = &self.files[&pending.path];
            let action = match pending.pages.runs() {
                [] if file.listed => Action::List,
                [] if file.opened && !file.created && !self.has_reads => Action::ReadAll,
                [] => Action::LookUp,
                runs => Action::Read(runs.into()),
            };
            let version = file
                .version
                .filter(|_| !matches!(action, Action::LookUp | Action::List));
            LearnedStep {
                path: pending.path,
                version,
                inode: file.inode.filter(|_| !file.created),
                action,
                probability: 1.0,
                due: pending.due,
            }
        };
        self.steps.into_iter().map(finish).collect()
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
