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
    /// Its other entries.
    others: HashMap<(FileId, Option<Content>), FileId>,
}

/// A size, and whether it was seen on this machine. A pack's file never shares an entry with one
/// that was, so that an exact version proves that a step was observed.
type Content = (u64, bool);

fn content(version: Version) -> Content {
    (version.size, version.mtime_ns.is_some())
}

impl Builder {
    /// The id of `path` at the size of `version`, which is added if it is new. Without a version,
    /// it is the path's first entry. What is said of an entry first stands, so add the newest first.
    pub fn file(&mut self, path: &Name, version: Option<Version>) -> FileId {
        let files = &mut self.table.files;
        let first = *(self.ids.entry(path.clone())).or_insert_with(|| add(files, path));
        let id = match files[first.index()].version.zip(version) {
            Some((known, new)) if content(known) != content(new) => {
                *(self.others.entry((first, Some(content(new)))))
                    .or_insert_with(|| add(files, path))
            }
            _ => first,
        };
        let known = &mut files[id.index()].version;
        *known = known.or(version);
        id
    }

    /// The same for a step that reads it, which takes no exact version from another step.
    pub fn read_file(&mut self, path: &Name, version: Option<Version>) -> FileId {
        let (id, files) = (self.file(path, version), &mut self.table.files);
        match version.is_none() && files[id.index()].has_exact_version() {
            true => *(self.others.entry((id, None))).or_insert_with(|| add(files, path)),
            false => id,
        }
    }

    pub fn set_inode(&mut self, file: FileId, inode: Option<u32>) {
        let known = &mut self.table.files[file.index()].inode;
        *known = known.or(inode);
    }
}

fn add(files: &mut Vec<File>, path: &Name) -> FileId {
    files.push(File::unversioned(path.clone()));
    FileId(files.len() as u32 - 1)
}
