//! The `forget` request. An agent keeps no state, so the service around it has to answer.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;

use collector::privacy::Pattern;
use serde::{Deserialize, Serialize};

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
