//! What a queue makes of a command's outcome.

use super::state::{OpenTask, Queue, ReadTask, Task};
use crate::budget::Grant;
use crate::plan::{MissKind, Prediction, PredictionId, Predictions};
use crate::schedule::command::{
    Answer, Completion, Failure, Found, Lookup, OpenCost, Part, Ticket,
};
use crate::schedule::pieces::Piece;
use crate::schedule::rescale::rescale;
use crate::schedule::want::{Want, Wanted};
use crate::{Name, PAGE_BYTES, PageSet, Pages};

/// The kernel reads inodes in windows of this size, each in about two requests.
const INODE_WINDOW_BYTES: u64 = 128 << 10;
const INODE_WINDOW_REQUESTS: u64 = 2;

/// Pages that have been asked of the device.
#[derive(Debug)]
pub struct Fetched {
    pub prediction: PredictionId,
    pub path: Name,
    pub pages: PageSet,
    pub due_ns: i64,
    pub grant: Grant,
}

/// What the queue's owner has to account for.
#[derive(Debug)]
pub enum Report {
    Fetched(Fetched),
    /// The pages of this file that the command fetched have arrived.
    Arrived(Name),
    /// Looking this path up would have taken a program about so many requests.
    LookedUp(PredictionId, Name, u64),
    Answered(PredictionId, Answer),
    /// So many bytes between files were read, to make one request of both.
    Bridged(PredictionId, u64),
    /// A file has gone, changed its size, or become something else.
    Stale,
    /// A file has this size, and was learned at another.
    Resized(PredictionId, Name, u64),
    /// An inode number has led to an old copy of a file, such as that of the previous image.
    OldCopy(PredictionId),
}

impl<H: Clone> Queue<H> {
    pub fn complete(
        &mut self,
        ticket: Ticket,
        completion: Completion<H>,
        predictions: &mut Predictions,
    ) -> Vec<Report> {
        let mut reports = Vec::new();
        match (self.tasks.remove(&ticket), completion) {
            (Some(Task::Open(task)), Completion::Opened(mut found, metadata)) => {
                self.time_lookup(&task, metadata);
                let prediction = predictions.get_mut(&task.prediction);
                if let Some(prediction) = prediction.filter(|_| !task.is_cancelled) {
                    self.opened(task, prediction, &mut found, metadata, &mut reports);
                }
                self.to_close.extend(found.ok().and_then(|it| it.handle));
            }
            (Some(Task::Open(task)), Completion::Answered(answer)) => {
                reports.push(Report::Answered(task.prediction, answer));
                self.tasks.insert(ticket, Task::Open(task));
            }
            (Some(Task::ReadInodeTables(id)), Completion::InodeTablesRead { rest, read_for }) => {
                (predictions.entry(id)).and_modify(|it| it.inode_windows += read_for.len() as u32);
                (self.backlogs.entry(id)).and_modify(|it| drop(it.inodes.splice(..0, rest)));
                let report = |path| Report::LookedUp(id, path, INODE_WINDOW_REQUESTS);
                reports.extend(read_for.into_iter().map(report));
            }
            (Some(Task::Read(mut task)), Completion::Issued { pages, gap_bytes }) => {
                issued(&mut task, pages, gap_bytes, &mut reports);
                self.tasks.insert(ticket, Task::Read(task));
            }
            (Some(Task::Read(task)), Completion::Read { first, all }) if task.issued_bytes > 0 => {
                if task.behind == 0 {
                    self.estimator.record_latency(first, true);
                }
                let bytes = task.issued_bytes / task.requests as u64;
                (self.estimator).record_read(bytes, all, task.behind + task.requests);
                reports.extend(task.parts.into_iter().map(|it| Report::Arrived(it.path)));
            }
            _ => {}
        }
        reports
    }

    fn time_lookup(&mut self, task: &OpenTask, metadata: OpenCost) {
        // More than one block may have been several requests. Once inode tables are being read,
        // an open by inode waits behind those.
        if (1..=PAGE_BYTES).contains(&metadata.bytes)
            && (task.lookup != Lookup::Inode || !self.estimator.is_calibrated())
        {
            (self.estimator).record_latency(metadata.elapsed, task.was_alone);
        }
    }

    fn opened(
        &mut self,
        task: OpenTask,
        prediction: &mut Prediction,
        found: &mut Result<Found<H>, Failure>,
        metadata: OpenCost,
        reports: &mut Vec<Report>,
    ) {
        let (id, mut want) = (task.prediction, task.want);
        let lacks_pages = found.as_ref().is_ok_and(|it| !it.missing.is_empty());
        prediction.missing_files += u64::from(metadata.bytes > 0 || lacks_pages);
        prediction.has_found_missing |= metadata.bytes > 0;
        if metadata.bytes > 0 && task.lookup != Lookup::Inode {
            prediction.record_miss(MissKind::Metadata);
            // Folders are read a block at a time.
            let blocks = (metadata.bytes % INODE_WINDOW_BYTES / PAGE_BYTES).clamp(1, 2);
            let requests = metadata.bytes / INODE_WINDOW_BYTES + blocks;
            reports.push(Report::LookedUp(id, want.file.path.clone(), requests));
        }
        let found = match found {
            Ok(found) => found,
            Err(Failure::Uncached) => {
                prediction.record_miss(MissKind::Metadata);
                if !want.is_sample {
                    self.retry(id, want);
                }
                return;
            }
            Err(Failure::NotFound) if task.lookup == Lookup::Inode => {
                want.file.inode = None;
                return self.retry(id, want);
            }
            Err(Failure::NotFound) => return reports.extend(want.reads().then_some(Report::Stale)),
        };
        if want.file.inode.is_some() && want.file.has_exact_version() {
            let is_own = want.file.inode == Some(found.identity.inode as u32);
            // The inode opens, and the path leads to another, in either order.
            let is_evidence = task.lookup == Lookup::Inode || !is_own;
            let key = want.file.path.fingerprint();
            if is_evidence && prediction.opened_as.insert(key, is_own) == Some(!is_own) {
                reports.push(Report::OldCopy(id));
            }
        }
        match want.file.version {
            _ if want.ranges.is_empty() => return,
            Some(learned) if !learned.matches(found.version) => {
                let size = found.version.size;
                reports.push(Report::Resized(id, want.file.path.clone(), size));
                reports.extend((!want.is_sample).then_some(Report::Stale));
                want.ranges = rescale(&want.ranges, learned.size, size);
                (want.file.version, want.file.inode) = (Some(found.version), None);
                want.is_trigger = false;
                if !want.ranges.is_empty() {
                    self.retry(id, want);
                }
                return;
            }
            Some(_) => prediction.is_verified |= want.is_trigger,
            None => {}
        }
        let missing = want.ranges_among(found.missing.iter().copied().collect());
        let all = PageSet::from_iter([Pages::covering(0, found.version.size)]);
        // A few pages are always missing: those that were mapped along with others, and never read.
        if !missing.is_empty() && likely_pages(&missing) > likely_pages(&want.ranges_among(all)) / 2
        {
            prediction.record_miss(MissKind::Data);
            prediction.has_found_missing = true;
        }
        if want.is_sample {
            return;
        }
        prediction.has_found_missing |= !missing.is_empty();
        // The look-up may have shown the device to be slower, or have outlasted new wants.
        let (ranges, window) = (want.ranges.len(), self.cost().merge_window());
        if let Some(backlog) = self.backlogs.get_mut(&id).filter(|_| metadata.bytes > 0) {
            backlog.gather(&mut want, window, 0);
        }
        if want.ranges.len() > ranges || !missing.is_empty() && self.pauses(prediction) {
            return self.retry(id, want);
        }
        self.add_pieces(id, prediction, want.narrowed(missing), found);
    }

    fn retry(&mut self, id: PredictionId, want: Want) {
        self.backlogs.entry(id).or_default().insert(want);
    }

    /// Shapes the missing ranges into requests, and reserves their memory as far as there is any.
    fn add_pieces(
        &mut self,
        id: PredictionId,
        prediction: &Prediction,
        missing: Want,
        found: &mut Found<H>,
    ) {
        let (cost, before) = (self.cost(), self.pieces.len());
        for request in self.shaper.shape(&cost, &missing.ranges) {
            let within = |pages| missing.narrowed(missing.ranges_within(pages));
            // Pages that only fill a gap are never used, and would keep their memory to the end.
            let want = within(request.pages);
            let bytes = want.ranges.iter().map(|range| range.pages.bytes()).sum();
            let benefit_s = cost.benefit_s(bytes, request.probability).max(0.0);
            // What was opened beside a refused want must not take the memory that it waits for.
            let is_admitted = self.backlogs.get(&id).is_none_or(|it| it.refused.is_none())
                && Self::admits(&self.budget, prediction, bytes, benefit_s);
            let budget = prediction.budget.as_ref().unwrap_or(&self.budget);
            let Some(grant) = is_admitted.then(|| budget.take(bytes)).flatten() else {
                let backlog = self.backlogs.entry(id).or_default();
                backlog.insert(within(Pages::new(request.pages.start, u32::MAX)));
                backlog.refused.get_or_insert(Wanted {
                    pages: Pages::covering(0, bytes),
                    ..request
                });
                break;
            };
            let part = Part {
                path: want.file.path.clone(),
                view: want.view,
                identity: found.identity,
                handle: found.handle.clone(),
                pages: request.pages,
                position: found.position(request.pages),
            };
            self.pieces.insert(
                Piece {
                    prediction: id,
                    want,
                    part,
                    grant,
                },
                found.version.size,
            );
        }
        // The pieces keep the file open now.
        found.handle.take_if(|_| self.pieces.len() > before);
    }
}

fn issued(task: &mut ReadTask, pages: Vec<Vec<Pages>>, gap_bytes: u64, reports: &mut Vec<Report>) {
    for (part, pages) in task.parts.iter_mut().zip(pages) {
        let pages = PageSet::from_iter(pages);
        if let Some(mut grant) = part.grant.take().filter(|_| !pages.is_empty()) {
            grant.shrink_to(pages.bytes());
            task.issued_bytes += pages.bytes();
            reports.push(Report::Fetched(Fetched {
                prediction: part.prediction,
                path: part.path.clone(),
                due_ns: part.due_ns,
                pages,
                grant,
            }));
        }
    }
    task.issued_bytes += gap_bytes;
    let first = task.parts.first().filter(|_| gap_bytes > 0);
    reports.extend(first.map(|part| Report::Bridged(part.prediction, gap_bytes)));
}

fn likely_pages(ranges: &[Wanted]) -> u64 {
    let likely = ranges.iter().filter(|range| range.probability >= 0.5);
    likely.map(|range| u64::from(range.pages.len())).sum()
}
