//! Matches the latest references against the contexts of a table's rules.

use foldhash::HashMap;

use super::{Advice, Cause, RunId, Want};
use crate::table::{FileId, Stream, Table};

/// Processes whose latest references are kept, for traces that record no exits.
const MAX_STREAMS: usize = 1 << 15;

#[derive(Debug)]
pub struct Contexts {
    rules: HashMap<Box<[FileId]>, u32>,
    longest: usize,
    /// By pid, or under 0 for the global stream. Oldest first.
    latest: HashMap<u32, Vec<FileId>>,
}

impl Contexts {
    pub fn new(table: &Table) -> Self {
        let contexts = table.rules.iter().map(|rule| rule.context.as_slice());
        Self {
            rules: contexts.clone().map(Box::from).zip(0..).collect(),
            longest: contexts.map(<[FileId]>::len).max().unwrap_or(0),
            latest: HashMap::default(),
        }
    }

    /// Takes a reference, to a file that the table may not know, and fires the rules it completes.
    pub fn observe(
        &mut self,
        table: &Table,
        pid: u32,
        file: Option<FileId>,
        advice: &mut Vec<Advice>,
    ) {
        if self.longest == 0 {
            return;
        }
        if self.latest.len() >= MAX_STREAMS {
            self.latest.clear();
        }
        let stream = if table.stream == Stream::Process {
            pid
        } else {
            0
        };
        let latest = self.latest.entry(stream).or_default();
        let Some(file) = file else {
            return latest.clear();
        };
        if latest.len() == self.longest {
            latest.remove(0);
        }
        latest.push(file);
        for &rule in (0..latest.len()).filter_map(|from| self.rules.get(&latest[from..])) {
            let (run, cause) = (run_of(stream), Cause::Rule(rule));
            advice.push(Advice::Begin(run, cause));
            let steps = table.rules[rule as usize].steps.iter().cloned();
            advice.extend(steps.map(|step| Advice::Fetch(Want { run, cause, step })));
        }
    }

    /// The process has ended.
    pub fn forget(&mut self, pid: u32, advice: &mut Vec<Advice>) {
        if pid != 0 && self.latest.remove(&pid).is_some() {
            advice.push(Advice::Cancel(run_of(pid)));
        }
    }
}

/// Episodes count up from 1, and never get this far.
fn run_of(stream: u32) -> RunId {
    RunId(1 << 63 | u64::from(stream))
}
