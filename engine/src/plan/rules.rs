//! Matches the latest references against the contexts of a table's rules.

use foldhash::HashMap;

use super::index::IndexedTable;
use crate::event::Event;
use crate::schedule::PredictionId;
use crate::table::{FileId, Stream};
use crate::tuning::plan::MAX_PROCESSES;

/// One stream of references.
#[derive(Debug, Default)]
pub struct Context {
    /// Oldest first.
    latest: Vec<FileId>,
    /// The latest prediction of each rule that has fired. A rule that fires again adds to that.
    pub predictions: HashMap<u32, PredictionId>,
}

/// By pid, or under 0 for the global stream.
#[derive(Debug, Default)]
pub struct Contexts(HashMap<u32, Context>);

impl Contexts {
    /// The stream that `event` belongs to.
    pub fn of(&mut self, table: &IndexedTable, event: &Event) -> &mut Context {
        if self.0.len() >= MAX_PROCESSES {
            self.0.clear();
        }
        let stream = match table.stream {
            Stream::Process => event.pid,
            Stream::Global => 0,
        };
        self.0.entry(stream).or_default()
    }

    /// Forgets a process that has ended, and returns the predictions that it had set off.
    pub fn remove(&mut self, pid: u32) -> impl Iterator<Item = PredictionId> + use<> {
        let context = (pid != 0).then(|| self.0.remove(&pid)).flatten();
        (context.into_iter()).flat_map(|context| context.predictions.into_values())
    }
}

impl Context {
    /// Takes a reference, to a file that the table may not know. Returns the rules it completes.
    pub fn observe(&mut self, table: &IndexedTable, file: Option<FileId>) -> Vec<u32> {
        if self.latest.len() == table.longest_context() {
            self.latest.remove(0);
        }
        match file {
            Some(file) => self.latest.push(file),
            None => self.latest.clear(),
        }
        let contexts = (0..self.latest.len()).map(|from| &self.latest[from..]);
        contexts.filter_map(|context| table.rule(context)).collect()
    }
}
