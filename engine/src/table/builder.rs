//! Numbers the files of a table while it is put together.

use foldhash::HashMap;

use super::{File, FileId, Table, Version};
use crate::Name;

/// A table under construction. Add rules and episodes to `table`, with ids from [`Self::file`].
#[derive(Debug, Default)]
pub struct Builder {
    pub table: Table,
    /// The first entry of each path.
    ids: HashMap<Name, FileId>,
    /// Its entries of other sizes.
    others: HashMap<(FileId, u64), FileId>,
}

impl Builder {
    /// The id of `path` at the size of `version`, which is added if it is new. Without a version,
    /// it is the path's first entry. What is said of an entry first stands, so add the newest first.
    pub fn file(&mut self, path: &Name, version: Option<Version>) -> FileId {
        let files = &mut self.table.files;
        let add = |files: &mut Vec<File>| {
            files.push(File::unversioned(path.clone()));
            FileId(files.len() as u32 - 1)
        };
        let first = *self.ids.entry(path.clone()).or_insert_with(|| add(files));
        let id = match files[first.index()].version.zip(version) {
            Some((known, new)) if !known.matches(new) => {
                *(self.others.entry((first, new.size))).or_insert_with(|| add(files))
            }
            _ => first,
        };
        let known = &mut files[id.index()].version;
        *known = known.or(version);
        id
    }

    pub fn set_inode(&mut self, file: FileId, inode: Option<u32>) {
        let known = &mut self.table.files[file.index()].inode;
        *known = known.or(inode);
    }
}
