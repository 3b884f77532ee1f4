//! What a queue makes of a command's outcome.

use super::report::{Check, Fetched, Report};
use super::state::{OpenTask, Queue, ReadTask, Task};
use crate::schedule::command::{Completion, Failure, Found, Lookup, OpenCost, Part, Ticket};
use crate::schedule::cost::Cost;
use crate::schedule::job::{Job, MissKind, PredictionId};
use crate::schedule::pieces::Piece;
use crate::schedule::rescale::rescale;
use crate::schedule::want::{Want, Wanted};
use crate::schedule::way::{Treatment, Way};
use crate::tuning::schedule::READAHEAD_PAGES;
use crate::{PAGE_BYTES, PageSet, Pages};

/// The kernel reads inodes in windows of this size, each in about two requests.
const INODE_WINDOW_BYTES: u64 = 128 << 10;
const INODE_WINDOW_REQUESTS: u64 = 2;

impl<H: Clone> Queue<H> {
    pub fn complete(&mut self, ticket: Ticket, completion: Completion<H>) -> Vec<Report> {
        let (mut reports, cost) = (Vec::new(), self.cost());
        match (self.tasks.remove(&ticket), completion) {
            (Some(Task::Open(task)), Completion::Opened(mut found, metadata)) => {
                self.time_lookup(&task, metadata);
                if task.treatment == Treatment::Name {
                    let is_absent = matches!(found, Err(Failure::NotFound));
                    self.estimator.ways.record_lookup(
                        is_absent,
                        metadata.elapsed,
                        metadata.second_lookup,
                    );
                }
                let id = task.prediction;
                // It is taken out, so that it can change together with the queue.
                if !task.is_cancelled
                    && let Some(mut job) = self.jobs.remove(&id)
                {
                    let mut check = self.opened(task, &mut job, &mut found, metadata, &mut reports);
                    check.is_cold = job.findings.miss > MissKind::None;
                    check.processor_time = metadata.processor_time;
                    reports.push(Report::Checked(id, check));
                    self.jobs.insert(id, job);
                }
                self.to_close.extend(found.ok().and_then(|it| it.handle));
            }
            (Some(Task::Open(task)), Completion::Answered(answer)) => {
                reports.push(Report::Answered(task.prediction, answer));
                self.tasks.insert(ticket, Task::Open(task));
            }
            (Some(Task::ReadInodeTables(id)), Completion::InodeTablesRead { rest, read_for }) => {
                (self.jobs.entry(id))
                    .and_modify(|it| it.findings.inode_windows += read_for.len() as u32);
                (self.backlogs.entry(id)).and_modify(|it| drop(it.inodes.splice(..0, rest)));
                let device_s = cost.device_s(1.0, INODE_WINDOW_BYTES);
                let report = |path| Report::LookedUp(id, path, INODE_WINDOW_REQUESTS, device_s);
                reports.extend(read_for.into_iter().map(report));
            }
            (Some(Task::ReadBlocks(id, layer)), Completion::BlocksRead(requests)) => {
                reports = self.complete_blocks(id, layer, requests);
            }
            (Some(Task::Read(mut task)), Completion::Issued { pages, gap_bytes }) => {
                issued(&mut task, &cost, pages, gap_bytes, &mut reports);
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
        job: &mut Job,
        found: &mut Result<Found<H>, Failure>,
        metadata: OpenCost,
        reports: &mut Vec<Report>,
    ) -> Check {
        let (id, mut want, cost) = (task.prediction, task.want, self.cost());
        let mut check = Check::default();
        if metadata.bytes > 0 {
            // Folders are read a block at a time.
            let blocks = (metadata.bytes % INODE_WINDOW_BYTES / PAGE_BYTES).clamp(1, 2);
            let requests = metadata.bytes / INODE_WINDOW_BYTES + blocks;
            check.missing_s = requests as f64 * cost.latency_s;
            if task.lookup != Lookup::Inode {
                job.findings.miss = MissKind::Metadata;
            }
            // The waiting that is saved is rather put too low, and the device's time too high.
            let device_s = cost.device_s(2.0 * requests as f64 - 1.0, metadata.bytes);
            let spared = requests * u64::from(task.lookup != Lookup::Inode);
            reports.push(Report::LookedUp(
                id,
                want.file.path.clone(),
                spared,
                device_s,
            ));
        }
        if !metadata.server_time.is_zero() {
            // Each name that the client did not know was a round trip.
            let trips = (metadata.elapsed.as_secs_f64() / cost.latency_s).round() as u64;
            let spared = trips.min(1) * u64::from(cost.has_server);
            check.missing_s += spared as f64 * cost.latency_s;
            let device_s =
                metadata.server_time.as_secs_f64() / (1 + self.in_flight().by_path) as f64;
            reports.push(Report::LookedUp(
                id,
                want.file.path.clone(),
                spared,
                device_s,
            ));
        }
        let found = match found {
            Ok(found) => found,
            Err(Failure::Uncached) => {
                job.findings.miss = MissKind::Metadata;
                match want.is_sample {
                    true => check.missing_s = cost.latency_s,
                    false => self.retry(id, want),
                }
                return check;
            }
            Err(Failure::NotFound) if task.lookup == Lookup::Inode => {
                want.file.inode = None;
                self.retry(id, want);
                return check;
            }
            Err(Failure::NotFound) => {
                reports.extend(want.reads().then_some(Report::Stale));
                return check;
            }
        };
        if want.file.inode.is_some() && want.file.has_exact_version() {
            let is_own = want.file.inode == Some(found.identity.inode as u32);
            // The inode opens, and the path leads to another, in either order.
            let is_evidence = task.lookup == Lookup::Inode || !is_own;
            let key = want.file.path.fingerprint();
            if is_evidence && job.findings.opened_as.insert(key, is_own) == Some(!is_own) {
                reports.push(Report::OldCopy(id));
            }
        }
        match want.file.version {
            _ if want.ranges.is_empty() => return check,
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
                return check;
            }
            Some(_) => check.is_verified = want.is_trigger,
            None => {}
        }
        let mut missing = want.ranges_among(found.missing.iter().copied().collect());
        let all = PageSet::from_iter([Pages::covering(0, found.version.size)]);
        // A few pages are always missing: those that were mapped along with others, and never read.
        let is_cold = likely_pages(&missing) > likely_pages(&want.ranges_among(all)) / 2;
        if is_cold {
            job.findings.miss = job.findings.miss.max(MissKind::Data);
        }
        if !missing.is_empty() && (is_cold || !want.is_sample) {
            let pages = likely_pages(&missing);
            let requests = pages.div_ceil(READAHEAD_PAGES.into()).max(1);
            check.missing_s +=
                requests as f64 * cost.latency_s + cost.device_s(0.0, pages * PAGE_BYTES);
        }
        if want.is_sample {
            return check;
        }
        if let Some(trial) = found.trial.take() {
            reports.extend(self.tried((id, job), &want, *trial, found));
            missing = want.ranges_among(found.missing.iter().copied().collect());
        }
        let way = match self.way() {
            Some(Way::Nothing | Way::LookUp) => return check,
            Some(way) => way,
            None if missing.is_empty() => return check,
            None => {
                self.retry(id, want.narrowed(missing));
                return check;
            }
        };
        // The look-up may have shown the device to be slower, or have outlasted new wants.
        let (ranges, window) = (want.ranges.len(), cost.merge_window());
        if let Some(backlog) = self.backlogs.get_mut(&id).filter(|_| metadata.bytes > 0) {
            backlog.gather(&mut want, window, 0);
        }
        if want.ranges.len() > ranges || !missing.is_empty() && self.pauses(job) {
            self.retry(id, want);
        } else {
            self.add_pieces((id, job), want.narrowed(missing), way, found);
        }
        check
    }

    fn retry(&mut self, id: PredictionId, want: Want) {
        self.backlogs.entry(id).or_default().insert(want);
    }

    /// Shapes the missing ranges into requests, and reserves their memory as far as there is any.
    fn add_pieces(
        &mut self,
        (id, job): (PredictionId, &Job),
        missing: Want,
        way: Way,
        found: &mut Found<H>,
    ) {
        let (cost, before) = (self.cost(), self.pieces.len());
        for request in self.shaper.shape(&cost, &missing.ranges) {
            let within = |pages| missing.narrowed(missing.ranges_within(pages));
            // Pages that only fill a gap are never used, and would keep their memory to the end.
            let want = within(request.pages);
            let bytes = want.ranges.iter().map(|range| range.pages.bytes()).sum();
            // What was opened beside a refused want must not take the memory that it waits for.
            let is_admitted =
                self.backlogs.get(&id).is_none_or(|it| it.refused.is_none()) && job.admits(bytes);
            let Some(grant) = is_admitted.then(|| job.budget.take(bytes)).flatten() else {
                let backlog = self.backlogs.entry(id).or_default();
                backlog.insert(within(Pages::new(request.pages.start, u32::MAX)));
                backlog.refused.get_or_insert(bytes);
                break;
            };
            let part = Part {
                path: want.file.path.clone(),
                view: want.view,
                identity: found.identity,
                handle: found.handle.clone(),
                pages: request.pages,
                position: found.position(request.pages),
                way,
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

fn issued(
    task: &mut ReadTask,
    cost: &Cost,
    pages: Vec<Vec<Pages>>,
    gap_bytes: u64,
    reports: &mut Vec<Report>,
) {
    let request_s = cost.device_s(task.requests as f64 / task.parts.len() as f64, 0);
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
                request_s,
                byte_s: cost.device_s(0.0, 1),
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
