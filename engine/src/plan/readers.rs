//! The processes that have waited for something unforeseen, and the readahead for each.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::advice::Advice;
use super::index::IndexedTable;
use super::linker::Linker;
use super::prediction::Prediction;
use super::registry::Registry;
use super::segments::Segments;
use super::streams::Streams;
use crate::event::{Comm, Event, Flags};
use crate::mount::Container;
use crate::scan::{Request, Scan};
use crate::schedule::{Answer, PredictionId};
use crate::table::Step;
use crate::time::since;
use crate::tuning::readahead::{CACHED_FILES, MAX_READERS, READAHEAD_LIFE, STREAM_QUIET};
use crate::user::{ROOT, User};
use crate::{Name, Source};

#[derive(Debug)]
struct Reader {
    program: Comm,
    uid: u32,
    is_in_container: bool,
    segments: Segments,
    scan: Scan,
    linker: Linker,
    streams: Streams,
    /// One for each of the four, once it has asked for anything.
    predictions: [Option<PredictionId>; 4],
    has_news: bool,
    /// When it last waited, or something was found missing for it.
    active_ns: i64,
    missing_files: u64,
    asked_since: usize,
    /// How many batches of its streams have been found missing, and when the last was.
    streamed: Option<(u64, i64)>,
}

/// By process id.
#[derive(Debug, Default)]
pub struct Readers(BTreeMap<u32, Reader>);

impl Readers {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn record_wait(&mut self, pid: u32, table: &Arc<IndexedTable>, now_ns: i64) {
        if self.0.len() >= MAX_READERS && !self.0.contains_key(&pid) {
            return;
        }
        let reader = self.0.entry(pid).or_insert_with(|| Reader {
            program: Comm::default(),
            uid: ROOT,
            is_in_container: false,
            segments: Segments::new(Arc::clone(table)),
            scan: Scan::default(),
            linker: Linker::default(),
            streams: Streams::default(),
            predictions: [None; 4],
            has_news: false,
            active_ns: now_ns,
            missing_files: 0,
            asked_since: 0,
            streamed: None,
        });
        (reader.active_ns, reader.asked_since) = (now_ns, 0);
    }

    /// Takes an event that no episode has foreseen.
    pub fn observe(&mut self, event: &Event) {
        if let Some(reader) = self.0.get_mut(&event.pid) {
            (reader.program, reader.uid) = (event.comm, event.uid);
            reader.is_in_container = event.flags.contains(Flags::CONTAINER);
            reader.has_news = true;
            reader.linker.observe(event);
            reader.streams.observe(event);
            if !reader.segments.observe(event) || reader.scan.is_open() {
                reader.scan.observe(event);
            }
        }
    }

    pub fn predictions(&self, pid: u32) -> impl Iterator<Item = PredictionId> {
        self.0
            .get(&pid)
            .into_iter()
            .flat_map(|it| it.predictions)
            .flatten()
    }

    pub fn is_streaming(&self, now_ns: i64) -> bool {
        self.0.values().any(|reader| {
            (reader.streamed).is_some_and(|(_, at_ns)| since(at_ns, now_ns) < STREAM_QUIET)
                || reader.streams.may_be_beginning(now_ns)
        })
    }

    /// The processes whose streams wait for [`Self::set_room`].
    pub fn without_room(&self) -> Vec<u32> {
        let waiting = self.0.iter().filter(|(_, it)| it.streams.needs_room());
        waiting.map(|(&pid, _)| pid).collect()
    }

    pub fn set_room(&mut self, pid: u32, bytes: u64) {
        if let Some(reader) = self.0.get_mut(&pid) {
            (reader.streams.room_bytes, reader.has_news) = (Some(bytes), true);
        }
    }

    pub fn add_answer(&mut self, id: PredictionId, answer: Answer) {
        if let Some(reader) = self
            .0
            .values_mut()
            .find(|it| it.predictions.contains(&Some(id)))
        {
            match answer {
                Answer::Entries(folder, listing) => {
                    reader.scan.add_listing(folder, listing.map(|it| *it))
                }
                Answer::Linkage(linkage) => reader.linker.add(linkage),
            }
            reader.has_news = true;
        }
    }

    pub fn remove(&mut self, pid: u32, registry: &mut Registry) {
        let predictions = self
            .0
            .remove(&pid)
            .into_iter()
            .flat_map(|it| it.predictions);
        predictions.flatten().for_each(|id| registry.end(id));
    }

    /// Starts the segments anew, so that no process keeps an old table in memory.
    pub fn set_table(&mut self, table: &Arc<IndexedTable>) {
        for reader in self.0.values_mut() {
            reader.segments = Segments::new(Arc::clone(table));
        }
    }

    pub fn clear(&mut self, registry: &mut Registry) {
        while let Some(&pid) = self.0.keys().next() {
            self.remove(pid, registry);
        }
    }

    /// Asks for what has come into the windows, and drops the processes that need nothing.
    pub fn tick(&mut self, registry: &mut Registry, now_ns: i64) {
        let mut ended = Vec::new();
        for (&pid, reader) in &mut self.0 {
            if std::mem::take(&mut reader.has_news) {
                reader.advance(pid, registry, now_ns);
            }
            let own = reader.predictions.iter().flatten();
            let missing = own
                .filter_map(|id| Some(registry.predictions.get(id)?.missing_files))
                .sum();
            if std::mem::replace(&mut reader.missing_files, missing) != missing {
                (reader.active_ns, reader.asked_since) = (now_ns, 0);
            }
            let [.., streams] = reader.predictions;
            let batches = streams.and_then(|id| Some(registry.predictions.get(&id)?.missing_files));
            if batches.unwrap_or(0) != reader.streamed.map_or(0, |it| it.0) {
                reader.streamed = batches.map(|it| (it, now_ns));
            }
            let is_over = since(reader.active_ns, now_ns) >= READAHEAD_LIFE;
            ended.extend((is_over || reader.asked_since > CACHED_FILES).then_some(pid));
        }
        ended.into_iter().for_each(|pid| self.remove(pid, registry));
    }
}

impl Reader {
    fn advance(&mut self, pid: u32, registry: &mut Registry, now_ns: i64) {
        let steps = self.segments.advance();
        let table = &self.segments.table;
        let request = |step: Step| (table.file(step.file).clone(), step.action, None);
        let all: [(Source, Vec<Request>); 4] = [
            (Source::Segments, steps.into_iter().map(request).collect()),
            (Source::Scans, self.scan.advance()),
            (Source::Linker, std::mem::take(&mut self.linker.requests)),
            (Source::Streams, self.streams.advance()),
        ];
        for (kind, (source, requests)) in all.into_iter().enumerate() {
            // What was asked for with one user's rights ends when the process becomes another.
            let is_former = |id: &mut PredictionId| {
                (registry.predictions.get(id)).is_some_and(|it| it.user.uid != self.uid)
            };
            if let Some(id) = self.predictions[kind].take_if(is_former) {
                registry.end(id);
            }
            if !requests.is_empty() {
                let id = self.predictions[kind]
                    .unwrap_or_else(|| self.begin(source, pid, registry, now_ns));
                self.predictions[kind] = Some(id);
                self.ask(id, requests, registry, now_ns);
            }
        }
    }

    fn begin(
        &self,
        source: Source,
        pid: u32,
        registry: &mut Registry,
        now_ns: i64,
    ) -> PredictionId {
        let (trigger, mounts) = (Name::new(self.program.as_bytes()), Vec::new());
        registry.begin(Prediction {
            container: self.is_in_container.then_some(Container { pid, mounts }),
            ..Prediction::new(source, trigger, User { uid: self.uid, pid }, now_ns)
        })
    }

    fn ask(
        &mut self,
        id: PredictionId,
        requests: Vec<Request>,
        registry: &mut Registry,
        now_ns: i64,
    ) {
        let Some(prediction) = registry.predictions.get_mut(&id) else {
            return;
        };
        let is_scan = prediction.source == Source::Scans;
        prediction.window_bytes = is_scan.then(|| self.scan.window_bytes());
        self.asked_since += requests.iter().filter(|it| is_scan || it.1.reads()).count();
        let due = since(prediction.triggered_ns, now_ns).into();
        registry.advice.push(Advice::Read(id, requests, due));
    }
}
