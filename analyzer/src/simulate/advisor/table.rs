//! A table, run by the planner that the agent uses.

use std::sync::Arc;
use std::time::Duration;

use store::planner::{Advice, Planner, Want};
use store::table::{Action, Table};

use super::{Advisor, Call, Instruction, Job, Nanos, Order};

pub(super) struct Planned {
    planner: Planner,
    advice: Vec<Advice>,
    /// The table's size, until it has been reported.
    bytes: Option<u64>,
}

impl Planned {
    pub fn new(table: Arc<Table>) -> Self {
        Self {
            bytes: Some(bytes_in_memory(&table)),
            planner: Planner::new(table),
            advice: Vec::new(),
        }
    }

    fn pass_on(&mut self, after: usize, at: Nanos, orders: &mut Vec<Order>) {
        let table = self.planner.table();
        let size = self.bytes.take().map(|bytes| Instruction::Model { bytes });
        let instructions = self.advice.drain(..).filter_map(|advice| match advice {
            Advice::Fetch(want) => Some(Instruction::Fetch(Arc::new(job(table, want)))),
            Advice::Hold(run) => Some(Instruction::Hold(run)),
            // A run ends cancelled, so resuming it only frees its place among the held.
            Advice::Resume(run) | Advice::End(run) => Some(Instruction::Resume(run)),
            Advice::Cancel(run) => Some(Instruction::Cancel(run)),
            _ => None,
        });
        orders.extend(instructions.chain(size).map(|instruction| Order {
            after,
            at,
            instruction,
        }));
    }
}

impl Advisor for Planned {
    fn observe(&mut self, position: usize, call: &Call, orders: &mut Vec<Order>) {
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
        self.planner.observe(&call.event, &mut self.advice);
        self.pass_on(position + 1, call.at, orders);
    }
}

fn job(table: &Table, want: Want) -> Job {
    let file = table.file(want.step.file);
    let size = file.version.map(|version| version.size);
    Job {
        run: Some(want.run),
        early: want.cause.is_early(),
        due: Duration::from(want.step.due).into(),
        ..Job::new(&file.path, size, want.step.action)
    }
}

/// Counted like an online predictor's memory: the entries, without file names.
fn bytes_in_memory(table: &Table) -> u64 {
    let steps = table.steps().map(|step| match &step.action {
        Action::Read(runs) => size_of_val(step) + size_of_val(&**runs),
        _ => size_of_val(step),
    });
    (steps.sum::<usize>() + size_of_val(&*table.rules)) as u64
}
