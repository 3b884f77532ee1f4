//! Finding the segments of a trace, and sorting them by host.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use engine::event::Event;
use foldhash::HashSet;

use super::layout::{self, Series, Span};
use super::merge::Events;
use super::part::Part;
use super::{Damaged, Error, Problem, TimeUnit};

/// A running recorder merges its newest segments, so this many of them are held open.
const HELD_OPEN: usize = 160;
/// How often to list a folder whose segments are merged away while they are being opened.
const ATTEMPTS: usize = 5;

/// The events of one machine. Process ids mean something only within it.
#[derive(Clone, Debug)]
pub struct Host {
    parts: Arc<[Part]>,
}

impl Host {
    pub fn name(&self) -> &str {
        &self.parts[0].host
    }

    pub fn rows(&self) -> u64 {
        self.parts.iter().map(|part| part.rows).sum()
    }

    /// Streams the events in time order; those of equal time come in the order of writing.
    pub fn events(&self) -> impl Iterator<Item = Result<Event, Error>> + Send + use<> {
        self.events_from(i64::MIN)
    }

    /// The same, without decoding the row groups that end before `time_ns`.
    pub fn events_from(
        &self,
        time_ns: i64,
    ) -> impl Iterator<Item = Result<Event, Error>> + Send + use<> {
        let is_early = move |event: &Result<Event, _>| {
            event.as_ref().is_ok_and(|event| event.time_ns < time_ns)
        };
        Events::new(self.parts.clone(), time_ns).skip_while(is_early)
    }
}

/// The sound segments of some folders and files.
#[derive(Debug)]
pub struct Trace {
    hosts: Vec<Host>,
    damaged: Vec<Damaged>,
}

impl Trace {
    /// Checks every segment in or below `paths`. It fails only if no event can be read.
    pub fn open(paths: &[PathBuf]) -> Result<Self, Error> {
        let mut trace = Self::scan(paths)?;
        for _ in 1..ATTEMPTS {
            if !trace.damaged.iter().any(has_vanished) {
                break;
            }
            trace = Self::scan(paths)?;
        }
        if trace.rows() > 0 {
            return Ok(trace);
        }
        Err(match trace.damaged.into_iter().next() {
            Some(Damaged { path, problem }) => Error::Read { path, problem },
            None => Error::Empty(paths.first().cloned().unwrap_or_default()),
        })
    }

    fn scan(paths: &[PathBuf]) -> Result<Self, Error> {
        let files = list(paths)?;
        let (mut sound, mut damaged) = (Vec::new(), Vec::new());
        let mut whole: Option<(Option<&Path>, Span)> = None;
        let mut seen = HashSet::default();
        for (index, path) in files.iter().enumerate() {
            let span = Span::of(path);
            let is_left_over = (whole.zip(span)).is_some_and(|((folder, whole), span)| {
                folder == path.parent() && whole.replaces(span)
            });
            if is_left_over || !seen.insert(path.canonicalize().unwrap_or_else(|_| path.clone())) {
                continue;
            }
            match Part::check(path, files.len() - index <= HELD_OPEN) {
                Ok(part) => {
                    whole = span.map(|span| (path.parent(), span));
                    sound.push(part);
                }
                Err(problem) => damaged.push(Damaged {
                    path: path.clone(),
                    problem,
                }),
            }
        }
        Ok(Self::of(sound, damaged))
    }

    fn of(parts: Vec<Part>, damaged: Vec<Damaged>) -> Self {
        let mut hosts: BTreeMap<String, Vec<Part>> = BTreeMap::new();
        for part in parts {
            hosts.entry(part.host.clone()).or_default().push(part);
        }
        let hosts = hosts.into_values().map(|parts| Host {
            parts: parts.into(),
        });
        let hosts = hosts.collect();
        Self { hosts, damaged }
    }

    fn parts(&self) -> impl Iterator<Item = &Part> {
        self.hosts.iter().flat_map(|host| host.parts.iter())
    }

    /// A trace for each series, in the order of writing.
    pub fn by_series(&self) -> impl Iterator<Item = Self> + use<> {
        let mut series: BTreeMap<Series, Vec<Part>> = BTreeMap::new();
        for part in self.parts() {
            (series.entry(Series::of(&part.path)).or_default()).push(part.clone());
        }
        series.into_values().map(|it| Self::of(it, Vec::new()))
    }

    /// The series of its first segment.
    pub fn series(&self) -> Series {
        (self.parts().next()).map_or_else(Series::default, |it| Series::of(&it.path))
    }

    /// The number of stored rows, with those whose op this version does not know.
    pub fn rows(&self) -> u64 {
        self.hosts.iter().map(Host::rows).sum()
    }

    /// The size of the sound segments on disk.
    pub fn bytes(&self) -> u64 {
        self.parts().map(|part| part.identity.1).sum()
    }

    /// The segments that are skipped, for the caller to report.
    pub fn damaged(&self) -> &[Damaged] {
        &self.damaged
    }

    /// The files of other tools whose `time_ns` is taken to count a coarser unit, and that unit.
    pub fn inferred_units(&self) -> impl Iterator<Item = (&Path, TimeUnit)> {
        self.parts()
            .filter_map(|part| Some((part.path.as_path(), part.inferred_unit?)))
    }

    /// The hosts, by name.
    pub fn hosts(&self) -> impl Iterator<Item = Host> + '_ {
        self.hosts.iter().cloned()
    }
}

fn has_vanished(damaged: &Damaged) -> bool {
    matches!(&damaged.problem, Problem::Io(error) if error.kind() == io::ErrorKind::NotFound)
}

/// The files that `paths` name, in the order of writing, with a merged one before its parts.
fn list(paths: &[PathBuf]) -> Result<Vec<PathBuf>, Error> {
    let mut files = Vec::new();
    for path in paths {
        let unreadable = |error| Error::read(path, error);
        let before = files.len();
        if path.metadata().map_err(unreadable)?.is_dir() {
            files.extend(layout::segments_in(path).map_err(unreadable)?);
        } else {
            files.push(path.clone());
        }
        if files.len() == before {
            return Err(Error::Empty(path.clone()));
        }
    }
    files.sort_by_cached_key(|path| layout::reading_order(path));
    Ok(files)
}
