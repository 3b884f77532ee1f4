//! The `forget` request. An agent stores nothing, so the service around it has to answer.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use collector::privacy::Pattern;
use engine::Name;
use engine::learn::prune;
use engine::plan::IndexedTable;
use engine::table::Table;
use serde::{Deserialize, Serialize};

use crate::remote::Remote;

/// Identifies a state folder, by whatever path it was reached.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct FolderId {
    device: u64,
    inode: u64,
}

impl FolderId {
    pub fn of(folder: &Metadata) -> Self {
        Self {
            device: folder.dev(),
            inode: folder.ino(),
        }
    }
}

/// The field names are the keys of `forefetch forget --json`.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Removed {
    pub events: u64,
    pub table_files: usize,
}

pub struct Handler {
    pub state: FolderId,
    /// Removes what these cover. It runs on the connection's thread, and may block.
    pub remove: Box<dyn Fn(Vec<Pattern>) -> Result<Removed, String> + Send + Sync>,
}

/// Cleans the table in force and the status, and returns how many files have left the table.
///
/// `unwanted` may follow links, so it is asked here and not on the event loop.
pub(crate) fn from_engine(remote: &Remote, unwanted: impl Fn(&Name) -> bool) -> Option<usize> {
    loop {
        let (old, mut names) =
            remote.call(|engine, _| (Arc::clone(engine.table()), engine.recent_files()))?;
        names.extend(old.files.iter().map(|it| it.path.clone()));
        names.retain(&unwanted);
        let mut table = Table::clone(&old);
        let files = prune::remove_files(&mut table, &unwanted);
        let (new, expected) = (Arc::new(IndexedTable::new(table)), Arc::clone(&old));
        let is_done = remote.call(move |engine, now_ns| {
            // Another may have been pushed meanwhile.
            let is_current = Arc::ptr_eq(engine.table(), &expected);
            if is_current {
                // Launches under way would go on with older tables, unless an empty one ends them.
                engine.set_table(Arc::default(), now_ns);
                engine.set_table(new, now_ns);
                engine.forget(&names);
            }
            is_current
        })?;
        if is_done {
            return Some(files);
        }
    }
}
