//! What a trace holds: how much, who waited for what, and how much warning an open gives.

mod files;
mod histogram;
#[cfg(test)]
mod tests;
mod usage;

use std::collections::BTreeMap;

use engine::event::{Comm, Event, Flags, Op};
use engine::{Name, PageSet, filter};
use foldhash::HashMap;
use serde::Serialize;

use self::files::Files;
pub use self::histogram::Bar;
use self::histogram::Histogram;
pub use self::usage::Usage;

/// Opens that wait for their first read, for traces that record no exits.
const MAX_PROCESSES: usize = 1 << 15;
const MAX_UNREAD: usize = 1 << 10;

#[derive(Clone, Debug, Default, Serialize)]
pub struct Stats {
    pub hosts: u64,
    /// Summed over the hosts. None if the trace has no times.
    pub duration_s: Option<f64>,
    pub events: u64,
    /// Events of pseudo files, devices and temporary files, which no other figure counts.
    pub filtered_events: u64,
    pub lost_events: u64,
    pub ops: BTreeMap<&'static str, u64>,
    pub opens: u64,
    pub failed_opens: u64,
    pub processes: u64,
    /// Files that were opened, executed or read.
    pub distinct_files: u64,
    /// Those of them whose content was read.
    pub read_files: u64,
    /// Whether there were too many files to count each, so that the distinct ones are estimated.
    #[serde(skip)]
    pub is_estimated: bool,
    /// The size of the pages that were used, each counted once.
    pub distinct_bytes: u64,
    #[serde(flatten)]
    pub total: Usage,
    /// Those that wait most, or else those with the most references.
    pub programs: Vec<Entry>,
    pub files: Vec<Entry>,
    pub open_to_first_read: Vec<Bar>,
    pub open_to_open: Vec<Bar>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Entry {
    pub name: Name,
    #[serde(flatten)]
    pub usage: Usage,
}

/// What is forgotten between hosts.
#[derive(Default)]
struct Host {
    span_ns: Option<(i64, i64)>,
    latest_reference_ns: Option<i64>,
    /// For each process, the files that it has opened and not read yet, and when.
    unread: HashMap<u32, HashMap<Name, i64>>,
}

/// Gathers [`Stats`] in one pass.
#[derive(Default)]
pub struct Collector {
    filtered: bool,
    stats: Stats,
    ops: HashMap<Op, u64>,
    programs: HashMap<Comm, Usage>,
    files: Files,
    host: Host,
    to_first_read: Histogram,
    to_open: Histogram,
}

impl Collector {
    pub fn new(filtered: bool) -> Self {
        Self {
            filtered,
            ..Self::default()
        }
    }

    /// Keeps at most so many files in memory, and estimates the distinct ones beyond that.
    pub fn with_most_files(mut self, most: usize) -> Self {
        self.files.most = Some(most);
        self
    }

    /// Takes the next event, unfiltered.
    pub fn observe(&mut self, event: &Event) {
        let timed = !event.flags.contains(Flags::UNTIMED);
        if timed {
            self.host.span_ns.get_or_insert((event.time_ns, 0)).1 = event.time_ns;
        }
        if self.filtered && !filter::keeps(event) {
            self.stats.filtered_events += 1;
            return;
        }
        self.stats.events += 1;
        *self.ops.entry(event.op).or_default() += 1;
        if event.op == Op::Lost {
            self.stats.lost_events = self.stats.lost_events.saturating_add(event.length);
            return;
        }
        if matches!(event.op, Op::Rest | Op::Watch) {
            return;
        }
        self.follow_process(event, timed);
        if event.path.is_empty() {
            return;
        }
        self.stats.failed_opens += u64::from(event.op == Op::Open && event.errno != 0);
        self.stats.total.add(event);
        self.programs.entry(event.comm).or_default().add(event);
        // Names that were only looked for would swamp the files that exist.
        if event.is_reference() || event.pages().is_some() {
            self.files.add(event);
        }
    }

    fn follow_process(&mut self, event: &Event, timed: bool) {
        let host = &mut self.host;
        if host.unread.len() >= MAX_PROCESSES {
            host.unread.clear();
        }
        let unread = host.unread.entry(event.pid).or_insert_with(|| {
            self.stats.processes += u64::from(event.pid != 0);
            HashMap::default()
        });
        if event.op == Op::Exit {
            host.unread.remove(&event.pid);
        } else if timed && event.is_reference() {
            if let Some(before) = host.latest_reference_ns.replace(event.time_ns) {
                self.to_open.add(event.time_ns.saturating_sub(before));
            }
            if unread.len() >= MAX_UNREAD {
                unread.clear();
            }
            unread.insert(event.path.clone(), event.time_ns);
        } else if event.pages().is_some()
            && let Some(opened) = unread.remove(&event.path)
        {
            self.to_first_read.add(event.time_ns.saturating_sub(opened));
        }
    }

    /// The next event is another host's.
    pub fn end_stream(&mut self) {
        self.stats.hosts += 1;
        if let Some((first, last)) = std::mem::take(&mut self.host).span_ns {
            *self.stats.duration_s.get_or_insert(0.0) += last.saturating_sub(first) as f64 / 1e9;
        }
    }

    /// The figures, with the `top` programs and files.
    pub fn finish(self, top: usize) -> Stats {
        let named = self
            .programs
            .iter()
            .filter(|(comm, _)| !comm.as_bytes().is_empty());
        Stats {
            ops: self
                .ops
                .iter()
                .map(|(op, &count)| (op.as_str(), count))
                .collect(),
            opens: self.ops.get(&Op::Open).copied().unwrap_or(0),
            distinct_files: self.files.sum(|_| 1),
            read_files: self.files.sum(|pages| (!pages.is_empty()).into()),
            is_estimated: self.files.is_sampled(),
            distinct_bytes: self.files.sum(PageSet::bytes),
            programs: ranked(
                named.map(|(comm, &usage)| (Name::new(comm.as_bytes()), usage)),
                top,
            ),
            files: ranked(self.files.into_usage(), top),
            open_to_first_read: self.to_first_read.bars(),
            open_to_open: self.to_open.bars(),
            ..self.stats
        }
    }
}

fn ranked(all: impl Iterator<Item = (Name, Usage)>, top: usize) -> Vec<Entry> {
    let mut entries: Vec<Entry> = all.map(|(name, usage)| Entry { name, usage }).collect();
    entries.sort_unstable_by(|a, b| {
        (b.usage.wait_s().total_cmp(&a.usage.wait_s()))
            .then(b.usage.references.cmp(&a.usage.references))
            .then_with(|| a.name.cmp(&b.name))
    });
    entries.truncate(top);
    entries
}
