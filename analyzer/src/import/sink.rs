//! Where the importers put what they find, and what they had to leave.

use std::path::Path;

use engine::Name;
use engine::event::{Event, Flags, Op};
use foldhash::HashMap;
use serde::Serialize;

use super::lines::Lines;
use super::sort::Sorter;
use super::text::{self, TICK};
use super::{Error, Format, MAX_PATH_BYTES, Problem, TimeUnit};

const MOST_FILES_NAMED: usize = 20;

/// What an import found.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Summary {
    pub format: Option<Format>,
    pub hosts: Vec<String>,
    pub files: u64,
    pub lines: u64,
    pub events: u64,
    pub opens: u64,
    pub failed_opens: u64,
    /// Events whose time gives only their order.
    pub untimed_events: u64,
    pub relative_paths: u64,
    pub non_utf8_paths: u64,
    pub skipped_lines: u64,
    pub skipped: Vec<Skipped>,
    /// Files in a folder or an archive that are not traces.
    pub skipped_files: u64,
    pub first_skipped_files: Vec<Name>,
    /// CSV columns that a trace does not have.
    pub ignored_columns: Vec<Name>,
    /// The unit that a CSV's times were taken to have, in place of nanoseconds.
    #[serde(skip)]
    pub inferred_time_unit: Option<TimeUnit>,
}

/// The lines that were left out for one reason, and the first of them.
#[derive(Clone, Debug, Serialize)]
pub struct Skipped {
    pub reason: &'static str,
    pub lines: u64,
    pub first_file: Name,
    pub first_line: u64,
}

pub(super) struct Sink {
    pub summary: Summary,
    /// The folder that relative paths start from, if the user gave it.
    pub cwd: Option<Vec<u8>>,
    pub sorter: Sorter,
    /// The position in `summary.hosts` that events now belong to.
    host: usize,
    hosts: HashMap<String, usize>,
    latest_ns: i64,
}

impl Sink {
    pub fn new(scratch: &Path, host: &str, cwd: Option<Vec<u8>>) -> Result<Self, Error> {
        Ok(Self {
            summary: Summary {
                hosts: vec![host.into()],
                ..Summary::default()
            },
            cwd,
            sorter: Sorter::new(scratch)?,
            host: 0,
            hosts: [(host.into(), 0)].into_iter().collect(),
            latest_ns: 0,
        })
    }

    /// Files the coming events under `host`, or under the import's own.
    pub fn set_host(&mut self, host: Option<&str>) {
        let hosts = &mut self.summary.hosts;
        self.host = host.map_or(0, |host| {
            *self.hosts.entry(host.into()).or_insert_with(|| {
                hosts.push(host.into());
                hosts.len() - 1
            })
        });
    }

    pub fn push(&mut self, event: Event) -> Result<(), Error> {
        let (summary, path) = (&mut self.summary, event.path.as_bytes());
        summary.events += 1;
        summary.opens += u64::from(event.op == Op::Open);
        summary.failed_opens += u64::from(event.op == Op::Open && event.errno != 0);
        summary.untimed_events += u64::from(event.flags.contains(Flags::UNTIMED));
        summary.relative_paths += u64::from(path.first().is_some_and(|&first| first != b'/'));
        summary.non_utf8_paths += u64::from(str::from_utf8(path).is_err());
        self.latest_ns = event.time_ns;
        self.sorter.push(self.host, event)
    }

    /// Puts an event that has no time just after the one before.
    pub fn push_untimed(&mut self, mut event: Event) -> Result<(), Error> {
        event.time_ns = self.latest_ns.saturating_add(TICK);
        event.flags |= Flags::UNTIMED;
        self.push(event)
    }

    /// Checks a path that the current line gives as it is.
    pub fn path(&self, path: &[u8]) -> Result<Name, Problem> {
        match &self.cwd {
            _ if path.len() > MAX_PATH_BYTES => Err(Problem::LongPath),
            _ if path.contains(&0) => Err(Problem::Nul),
            Some(cwd) if !path.is_empty() && !path.starts_with(b"/") => {
                Ok(Name::new(&text::resolve(cwd, path)))
            }
            _ => Ok(Name::new(path)),
        }
    }

    pub fn skip(&mut self, lines: &Lines, reason: &'static str) {
        self.skip_at(&lines.origin.name, lines.number(), reason);
    }

    pub fn skip_at(&mut self, file: &Name, line: u64, reason: &'static str) {
        self.summary.skipped_lines += 1;
        let skipped = &mut self.summary.skipped;
        match skipped.iter_mut().find(|known| known.reason == reason) {
            Some(known) => known.lines += 1,
            None => skipped.push(Skipped {
                reason,
                lines: 1,
                first_file: file.clone(),
                first_line: line,
            }),
        }
    }

    pub fn skip_file(&mut self, file: &Name) {
        self.summary.skipped_files += 1;
        if self.summary.first_skipped_files.len() < MOST_FILES_NAMED {
            self.summary.first_skipped_files.push(file.clone());
        }
    }
}
