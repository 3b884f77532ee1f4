//! The names that a host has from a pack or a fleet's table, and has never been seen to use.
//!
//! Learning blends those with the host's own, so a table alone cannot tell them apart.

use foldhash::HashSet;

use crate::Name;
use crate::event::Event;
use crate::table::{File, FileId, Table};

/// By fingerprint, so that it keeps no name which its table has lost.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Adopted(HashSet<u64>);

impl Adopted {
    /// Takes note that `pack` joins the table `own`.
    pub fn add(&mut self, pack: &Table, own: &Table) {
        let (known, new) = (Self::of(own.files.iter()), Self::of(pack.files.iter()));
        self.0.extend(new.0.difference(&known.0));
    }

    /// The name of `event` is the host's own from here on.
    pub fn confirm(&mut self, event: &Event) {
        if !self.0.is_empty() {
            self.0.remove(&event.as_learned().path.fingerprint());
        }
    }

    pub fn contains(&self, name: &Name) -> bool {
        self.0.contains(&name.fingerprint())
    }

    /// The form that is stored with `table`.
    pub fn positions_in(&self, table: &Table) -> Vec<FileId> {
        let files = table.files.iter().zip((0..).map(FileId));
        let adopted = files.filter(|it| self.contains(&it.0.path));
        adopted.map(|it| it.1).collect()
    }

    pub fn from_positions(table: &Table, positions: &[FileId]) -> Self {
        Self::of(positions.iter().flat_map(|it| table.files.get(it.index())))
    }

    /// For a host's table that was stored without positions. A pack has no times or inode numbers,
    /// so where the table shows signs of one, only the files that have those count as its own.
    pub fn inferred_from(table: &Table) -> Self {
        let is_seen = |file: &File| file.has_exact_version() || file.inode.is_some();
        let has_only_size = |file: &File| file.version.is_some() && !is_seen(file);
        let mut variants = table.episodes.iter().flat_map(|it| &it.variants);
        let has_pack = variants.any(|it| it.seen_ns == 0)
            || table.files.iter().any(is_seen) && table.files.iter().any(has_only_size);
        let seen = Self::of(table.files.iter().filter(|it| is_seen(it)));
        Self::of((table.files.iter()).filter(|it| has_pack && !seen.contains(&it.path)))
    }

    fn of<'a>(files: impl Iterator<Item = &'a File>) -> Self {
        Self(files.map(|it| it.path.fingerprint()).collect())
    }
}
