//! Numbers the files of a table while it is put together.

use foldhash::HashMap;

use super::{File, FileId, Table, Version};
use crate::Name;

/// A table under construction. Add rules and episodes to `table`, with ids from [`Self::file`].
#[derive(Debug, Default)]
pub struct Builder {
    pub table: Table,
    ids: HashMap<Name, FileId>,
}

impl Builder {
    /// The id of `path`, which is added if it is new. A known `version` replaces the earlier one.
    pub fn file(&mut self, path: &Name, version: Option<Version>) -> FileId {
        let files = &mut self.table.files;
        let id = *self.ids.entry(path.clone()).or_insert_with(|| {
            files.push(File {
                path: path.clone(),
                version,
                inode: None,
            });
            FileId(files.len() as u32 - 1)
        });
        let known = &mut files[id.index()].version;
        *known = version.or(*known);
        id
    }

    /// A known `inode` replaces the earlier one.
    pub fn set_inode(&mut self, file: FileId, inode: Option<u32>) {
        let known = &mut self.table.files[file.index()].inode;
        *known = inode.or(*known);
    }
}
