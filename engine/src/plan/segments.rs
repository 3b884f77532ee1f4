//! Readahead along what a file has brought with it before, in whichever program.
//!
//! A file's segment is what comes after it in a variant, and is in every other variant that has
//! the file too. That leaves a library's own files and dependencies, without its user's.

use std::path::Path;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::index::IndexedTable;
use super::places::Place;
use crate::event::{Event, Flags};
use crate::table::{FileId, Micros, Step};
use crate::tuning::learn::{BYTES_PER_REQUEST, USUAL_STEP};
use crate::tuning::readahead::{MAX_SEGMENTS, SEGMENT_WINDOW};
use crate::{Name, Pages};

/// One segment under way. Distances along it are in requests.
#[derive(Debug)]
struct Segment {
    first: FileId,
    /// The next step to consider.
    place: Place,
    asked: f32,
    reached: f32,
}

/// A step that has been asked for and not used.
#[derive(Debug)]
struct Mark {
    pages: Option<Pages>,
    segment: usize,
    distance: f32,
}

/// The segments of one process. They nest, as a library loads another and then goes on.
#[derive(Debug)]
pub struct Segments {
    pub table: Arc<IndexedTable>,
    all: Vec<Segment>,
    marks: HashMap<FileId, Vec<Mark>>,
    /// Each by its file and first page.
    asked: HashSet<(FileId, Option<u32>)>,
    /// The fingerprints of their folders.
    folders: HashSet<u64>,
    /// The one that the process was last seen in.
    current: Option<usize>,
}

impl Segments {
    pub fn new(table: Arc<IndexedTable>) -> Self {
        Self {
            table,
            all: Vec::new(),
            marks: HashMap::default(),
            asked: HashSet::default(),
            folders: HashSet::default(),
            current: None,
        }
    }

    /// Takes in a use, and returns whether a segment had foreseen its file.
    pub fn observe(&mut self, event: &Event) -> bool {
        let is_use = event.is_reference() && !event.flags.contains(Flags::UNCACHED)
            || event.pages().is_some();
        let Some(file) = self.table.find(&event.path).filter(|_| is_use) else {
            return false;
        };
        let Some(marks) = self.marks.get_mut(&file) else {
            self.marks.insert(file, Vec::new());
            if let Some(place) = self
                .table
                .place(file)
                .filter(|_| self.all.len() < MAX_SEGMENTS)
            {
                self.current = Some(self.all.len());
                self.all.push(Segment {
                    first: file,
                    place,
                    asked: 0.0,
                    reached: 0.0,
                });
            }
            return false;
        };
        let is_reached = |mark: &Mark| {
            let both = mark.pages.zip(event.pages());
            both.map_or(mark.pages.is_none(), |(a, b)| !a.intersect(b).is_empty())
        };
        if let Some(mark) = marks.iter().position(is_reached).map(|at| marks.remove(at)) {
            let segment = &mut self.all[mark.segment];
            segment.reached = segment.reached.max(mark.distance);
            self.current = Some(mark.segment);
        }
        true
    }

    /// The steps that have come into the current segment's window.
    pub fn advance(&mut self) -> Vec<Step> {
        let (mut asked, Some(number)) = (Vec::new(), self.current.take()) else {
            return Vec::new();
        };
        let (segment, table) = (&mut self.all[number], &self.table);
        let window = SEGMENT_WINDOW.after(segment.reached.into()) as f32;
        let steps = table.steps_from(segment.place);
        for step in steps {
            if segment.asked >= segment.reached + window {
                break;
            }
            segment.place.step += 1;
            let (file, runs) = (table.first_entry(step.file), step.action.runs());
            if step.probability < USUAL_STEP
                || !table.accompanies(file, segment.first)
                || !self.asked.insert((file, runs.first().map(|it| it.start)))
            {
                continue;
            }
            // A look-up takes a request for each folder on its way that no other has been in.
            let folders = table.file(file).path.as_path().ancestors().skip(1);
            let is_new = |it: &&Path| self.folders.insert(Name::from(*it).fingerprint());
            segment.asked += folders.take_while(is_new).count() as f32;
            if step.action.reads() {
                segment.asked += 1.0 + step.action.bytes() as f32 / BYTES_PER_REQUEST;
                self.marks.entry(file).or_default().push(Mark {
                    pages: (runs.first().zip(runs.last())).map(|(a, b)| Pages::new(a.start, b.end)),
                    segment: number,
                    distance: segment.asked,
                });
            }
            asked.push(Step {
                due: Micros(0),
                ..step.clone()
            });
        }
        asked
    }
}
