//! A table, run by the planner that the agent uses.

use std::sync::Arc;
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use store::Pages;
use store::planner::requests::Request;
use store::planner::{Advice, Planner, RunId, Want};
use store::table::{Action, FileId, Table};

use super::{Advisor, Call, Instruction, Job, Nanos, Order, Setup, Target};

/// The agent takes a file's steps together if they are due within this many device latencies.
const WINDOW_LATENCIES: f64 = 100.0;
/// What it fetches of a file whose used ranges are unknown.
const WHOLE_FILE_BYTES: u64 = 64 << 20;

pub(super) struct Planned {
    planner: Planner,
    advice: Vec<Advice>,
    /// The table's size, until it has been reported.
    bytes: Option<u64>,
    window: Nanos,
    anticipate: bool,
    prefetch_bytes: u64,
}

impl Planned {
    pub fn new(table: Arc<Table>, setup: &Setup) -> Self {
        Self {
            bytes: Some(bytes_in_memory(&table)),
            planner: Planner::new(table),
            advice: Vec::new(),
            window: Nanos::from_secs(setup.profile.latency_s * WINDOW_LATENCIES),
            anticipate: setup.anticipate,
            prefetch_bytes: setup.prefetch_bytes.unwrap_or(u64::MAX),
        }
    }

    pub fn set_table(&mut self, table: Arc<Table>) {
        self.bytes = Some(bytes_in_memory(&table));
        self.planner = Planner::new(table);
    }

    /// Appends what the planner asks for in the pause before `call`.
    pub fn pass_time(&mut self, position: usize, call: &Call, orders: &mut Vec<Order>) {
        let now_ns = call.event.time_ns;
        let mut ticked_ns = i64::MIN;
        while let Some(due_ns) = self.planner.deadline_ns()
            && ticked_ns < due_ns
            && due_ns < now_ns
        {
            ticked_ns = due_ns;
            self.planner.tick(due_ns, &mut self.advice);
            self.planner.flush(&mut self.advice);
            self.pass_on(position, call.at - Nanos(now_ns.abs_diff(due_ns)), orders);
        }
    }

    fn pass_on(&mut self, after: usize, at: Nanos, orders: &mut Vec<Order>) {
        let mut order = |instruction| {
            orders.push(Order {
                after,
                at,
                instruction,
            })
        };
        if let Some(bytes) = self.bytes.take() {
            order(Instruction::Model { bytes });
        }
        let mut wants = Vec::new();
        for advice in self.advice.drain(..) {
            match advice {
                Advice::Fetch(want) if self.anticipate || !want.cause.is_early() => {
                    wants.push(want)
                }
                Advice::Hold(run) => order(Instruction::Hold(run)),
                Advice::Resume(run) => order(Instruction::Resume(run)),
                Advice::Cancel(run) => {
                    wants.retain(|want| want.run != run);
                    order(Instruction::Cancel(run));
                }
                Advice::End(run) => order(Instruction::End(run)),
                _ => {}
            }
        }
        if !wants.is_empty() {
            let jobs = self.jobs(&wants).into_iter();
            jobs.for_each(|job| order(Instruction::Queue(Arc::new(job))));
        }
    }

    fn jobs(&self, wants: &[Want]) -> Vec<Job> {
        let mut jobs: Vec<Job> = Vec::new();
        let mut latest: HashMap<(RunId, FileId), usize> = HashMap::default();
        let mut folders = HashSet::default();
        for Want { run, cause, step } in wants {
            let file = self.planner.table().file(step.file);
            let target = Target::new(&file.path, file.version, &step.action);
            let whole = Pages::covering(0, target.size.unwrap_or(1).min(WHOLE_FILE_BYTES));
            let whole = (step.action == Action::ReadAll).then_some(&whole);
            let ranges = step
                .action
                .runs()
                .iter()
                .chain(whole)
                .map(|&pages| Request {
                    pages,
                    probability: step.probability,
                });
            let due = Nanos::from(Duration::from(step.due));
            match latest.get(&(*run, step.file)).map(|&at| &mut jobs[at]) {
                Some(job) if due <= job.due + self.window => {
                    job.ranges.extend(ranges);
                    job.target.goal = job.target.goal.max(target.goal);
                }
                _ => {
                    latest.insert((*run, step.file), jobs.len());
                    jobs.push(Job {
                        ranges: ranges.collect(),
                        run: *run,
                        early: cause.is_early(),
                        scout: folders.insert(file.path.as_path().parent()) && !cause.is_early(),
                        // The planner's order stands, also where due times disagree.
                        due: due.max(jobs.last().map_or(Nanos(0), |job| job.due)),
                        target,
                    });
                }
            }
        }
        for job in &mut jobs {
            job.ranges = in_order(std::mem::take(&mut job.ranges), self.prefetch_bytes);
        }
        jobs
    }
}

impl Advisor for Planned {
    fn observe(&mut self, position: usize, call: &Call, orders: &mut Vec<Order>) {
        self.pass_time(position, call, orders);
        self.planner.observe(&call.event, &mut self.advice);
        self.pass_on(position + 1, call.at, orders);
    }
}

/// The first `most_bytes` of `ranges`, ascending and without overlaps.
fn in_order(mut ranges: Vec<Request>, most_bytes: u64) -> Vec<Request> {
    ranges.sort_by_key(|range| range.pages);
    let (mut end, mut left) = (0, Pages::covering(0, most_bytes).end);
    ranges.retain_mut(|Request { pages, .. }| {
        pages.start = pages.start.max(end);
        pages.end = pages.end.min(pages.start.saturating_add(left));
        (end, left) = (end.max(pages.end), left - pages.len());
        !pages.is_empty()
    });
    ranges
}

/// Counted like an online predictor's memory: the entries, without file names.
fn bytes_in_memory(table: &Table) -> u64 {
    let steps = (table.steps()).map(|step| size_of_val(step) + size_of_val(step.action.runs()));
    (steps.sum::<usize>() + size_of_val(&*table.rules)) as u64
}
