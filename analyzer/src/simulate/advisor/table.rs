//! A table, made ready for the engines of all the machines that run it.

use std::sync::Arc;

use engine::plan::IndexedTable;
use engine::table::{Action, FileId, Step, Table};
use engine::{PAGE_BYTES, Pages};
use foldhash::HashMap;

pub(in crate::simulate) struct Prepared {
    pub table: Arc<IndexedTable>,
    /// The byte on the device at which each inode's data begins.
    pub positions: HashMap<u32, u64>,
    /// Counted like an online predictor's memory: the entries, without file names.
    pub bytes: u64,
}

impl Prepared {
    /// No more than `most_bytes` are left of each file that a prediction reads.
    pub fn new(mut table: Table, most_bytes: Option<u64>) -> Self {
        let bytes = table.step_bytes() as u64;
        let variants = table.episodes.iter_mut().flat_map(|it| &mut it.variants);
        let lists = (table.rules.iter_mut().map(|it| &mut it.steps))
            .chain(variants.map(|it| &mut it.steps));
        for steps in lists {
            // The simulator takes a file of unknown size for one block.
            for step in steps.iter_mut().filter(|it| it.action == Action::ReadAll) {
                if table.files[step.file.index()].version.is_none() {
                    step.action = Action::Read([Pages::new(0, 1)].into());
                }
            }
            most_bytes.inspect(|&bytes| truncate(steps, Pages::covering(0, bytes)));
        }
        Self {
            positions: positions(&table),
            table: Arc::new(IndexedTable::new(table)),
            bytes,
        }
    }
}

fn truncate(steps: &mut [Step], most: Pages) {
    let mut left: HashMap<FileId, u32> = HashMap::default();
    for step in steps.iter_mut().filter(|step| step.action.reads()) {
        let left = left.entry(step.file).or_insert(most.len());
        let whole = (step.action == Action::ReadAll).then_some(&most);
        let runs = step.action.runs().iter().chain(whole).map(|run| {
            let kept = Pages::new(run.start, run.start + run.len().min(*left));
            *left -= kept.len();
            kept
        });
        step.action = Action::Read(runs.filter(|run| !run.is_empty()).collect());
    }
}

/// A trace has only inode numbers. So files are taken to lie in the order of those, each in one
/// piece, as when they were installed together, and unknown ones to be as large as their neighbours.
fn positions(table: &Table) -> HashMap<u32, u64> {
    let sized = table.files.iter().filter_map(|it| it.inode.zip(it.version));
    let mut files: Vec<(u32, u64)> =
        (sized.map(|(inode, it)| (inode, it.size.div_ceil(PAGE_BYTES)))).collect();
    files.sort_unstable();
    let (mut previous, mut page) = ((0, 0), 0_u64);
    let position = |(inode, pages): (u32, u64)| {
        let unknown = u64::from((inode - previous.0).saturating_sub(1));
        let between = unknown.saturating_mul(pages.midpoint(previous.1));
        page = page.saturating_add(previous.1).saturating_add(between);
        previous = (inode, pages);
        Some((inode, page.checked_mul(PAGE_BYTES)?))
    };
    files.into_iter().filter_map(position).collect()
}
