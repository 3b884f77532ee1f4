//! A table, run by the planner that the agent uses.

use std::sync::Arc;
use std::time::Duration;

use engine::Pages;
use engine::planner::requests::Request;
use engine::planner::{Advice, Cause, Planner, RunId, Want};
use engine::table::{Action, FileId, Table};
use foldhash::{HashMap, HashSet};

use super::{Advisor, Call, FileKey, Instruction, Job, Nanos, Order, Setup, Target};

/// What the agent fetches of a file whose used ranges are unknown.
const WHOLE_FILE_BYTES: u64 = 64 << 20;

const MOST_PLANNERS: usize = 3;

pub(super) struct Planned {
    /// The last is the current table's. The others only see their episodes to the end.
    planners: Vec<Planner>,
    advice: Vec<Advice>,
    /// The table's size, until it has been reported.
    bytes: Option<u64>,
    anticipate: bool,
    prefetch_pages: u32,
}

impl Planned {
    pub fn new(table: Arc<Table>, setup: &Setup) -> Self {
        Self {
            bytes: Some(bytes_in_memory(&table)),
            planners: vec![Planner::new(table)],
            advice: Vec::new(),
            anticipate: setup.anticipate,
            prefetch_pages: Pages::covering(0, setup.prefetch_bytes.unwrap_or(u64::MAX)).end,
        }
    }

    /// Replaces the table just before `call`.
    pub fn set_table(
        &mut self,
        table: Table,
        position: usize,
        call: &Call,
        orders: &mut Vec<Order>,
    ) {
        self.pass_time(position, call, orders);
        self.bytes = Some(bytes_in_memory(&table));
        let mut planner = Planner::new(Arc::new(table));
        if let Some(old) = self.planners.last_mut() {
            planner.supersede(old);
        }
        self.planners.retain(Planner::is_following);
        if self.planners.len() == MOST_PLANNERS {
            self.planners[0].tick(i64::MAX, &mut self.advice);
            self.pass_on(0, position, call.at, orders);
            self.planners.remove(0);
        }
        self.planners.push(planner);
    }

    /// Appends what the planners ask for in the pause before `call`.
    fn pass_time(&mut self, position: usize, call: &Call, orders: &mut Vec<Order>) {
        let (now_ns, first) = (call.event.time_ns, orders.len());
        for number in 0..self.planners.len() {
            let mut ticked_ns = i64::MIN;
            while let planner = &mut self.planners[number]
                && let Some(due_ns) = planner.deadline_ns()
                && ticked_ns < due_ns
                && due_ns < now_ns
            {
                ticked_ns = due_ns;
                planner.tick(due_ns, &mut self.advice);
                planner.flush(&mut self.advice);
                self.pass_on(
                    number,
                    position,
                    call.at - Nanos(now_ns.abs_diff(due_ns)),
                    orders,
                );
            }
        }
        orders[first..].sort_by_key(|order| order.at);
    }

    /// Empties the advice, which came from the planner with that `number`.
    fn pass_on(&mut self, number: usize, after: usize, at: Nanos, orders: &mut Vec<Order>) {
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
                Advice::Confirm(run) => order(Instruction::Confirm(run)),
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
            let jobs = self.jobs(self.planners[number].table(), &wants).into_iter();
            jobs.for_each(|job| order(Instruction::Queue(Arc::new(job))));
        }
    }

    fn jobs(&self, table: &Table, wants: &[Want]) -> Vec<Job> {
        let mut allowances: HashMap<(RunId, FileId), u32> = HashMap::default();
        let (mut folders, mut due) = (HashSet::default(), Nanos(0));
        let job = |&Want {
                       run,
                       cause,
                       ref step,
                   }: &Want| {
            let file = table.file(step.file);
            let inode = file.inode.map(u64::from);
            let target = Target::new(&file.path, file.version, inode, &step.action);
            let whole = Pages::covering(0, target.size.unwrap_or(1).min(WHOLE_FILE_BYTES));
            let whole = (step.action == Action::ReadAll).then_some(&whole);
            let left = allowances
                .entry((run, step.file))
                .or_insert(self.prefetch_pages);
            let ranges = (step.action.runs().iter().chain(whole)).map(|pages| {
                let pages = Pages::new(pages.start, pages.start + pages.len().min(*left));
                *left -= pages.len();
                let probability = step.probability;
                Request { pages, probability }
            });
            let folder = FileKey::of_folder(file.path.as_bytes());
            // The planner's order stands, also where due times disagree.
            due = due.max(Duration::from(step.due).into());
            Job {
                ranges: ranges.filter(|range| !range.pages.is_empty()).collect(),
                run,
                cause,
                certain: matches!(cause, Cause::Episode(number)
                    if table.episodes[number as usize].triggers[0] == step.file),
                folder,
                scout: folders.insert(folder) && !cause.is_early(),
                due,
                target,
            }
        };
        wants.iter().map(job).collect()
    }
}

impl Advisor for Planned {
    fn observe(&mut self, position: usize, call: &Call, orders: &mut Vec<Order>) {
        self.pass_time(position, call, orders);
        for number in 0..self.planners.len() {
            self.planners[number].observe(&call.event, &mut self.advice);
            self.pass_on(number, position + 1, call.at, orders);
        }
    }
}

/// Counted like an online predictor's memory: the entries, without file names.
fn bytes_in_memory(table: &Table) -> u64 {
    let steps = (table.steps()).map(|step| size_of_val(step) + size_of_val(step.action.runs()));
    (steps.sum::<usize>() + size_of_val(&*table.rules)) as u64
}
