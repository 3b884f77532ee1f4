//! What one prediction has still to open on one device.

use std::time::Duration;

use foldhash::HashSet;

use super::command::Inode;
use super::job::MissKind;
use super::want::{Folder, Want};
use super::wants::Wants;

#[derive(Debug, Default)]
pub struct Backlog {
    pub by_path: Wants,
    /// A cold path takes a dozen requests in a row, and the device would idle meanwhile. So these
    /// are opened by inode number, and their paths are looked up on the side.
    pub by_inode: Wants,
    opens_by_inode: bool,
    /// In order of need, until their inode tables are read.
    pub inodes: Vec<Inode>,
    /// The bytes that the budget has refused. Nothing is opened until there is room for them.
    pub refused: Option<u64>,
}

impl Backlog {
    pub fn len(&self) -> usize {
        self.by_path.len() + self.by_inode.len()
    }

    pub fn has_reads_in(&self, folder: Folder) -> bool {
        self.by_path.has_reads_in(folder) || self.by_inode.has_reads_in(folder)
    }

    /// `wants` are in order of need.
    pub fn add(&mut self, wants: impl Iterator<Item = Want>) {
        self.refused = None;
        let mut folders = HashSet::default();
        for mut want in wants {
            want.leads_folder = folders.insert(want.folder) && !want.rank.is_early;
            self.inodes.extend(
                want.file
                    .inode
                    .filter(|_| !want.is_sample)
                    .map(|number| Inode {
                        path: want.file.path.clone(),
                        number,
                    }),
            );
            self.insert(want);
        }
    }

    pub fn insert(&mut self, mut want: Want) {
        if !(self.opens_by_inode && want.knows_inode()) {
            return self.by_path.insert(want);
        }
        if !self.by_inode.reads_file_of(&want) {
            self.by_path.insert(Want {
                leads_folder: std::mem::take(&mut want.leads_folder),
                ..want.narrowed(Vec::new())
            });
        }
        self.by_inode.insert(want);
    }

    /// Catches up with what has been found missing, on a device that `allows_inodes` or not.
    pub fn update(&mut self, miss: MissKind, allows_inodes: bool) {
        let opens_by_inode = allows_inodes && miss == MissKind::Metadata;
        let did = std::mem::replace(&mut self.opens_by_inode, opens_by_inode);
        if opens_by_inode && !did {
            self.by_path.take_all().for_each(|want| self.insert(want));
        }
    }

    /// See [`Wants::gather`].
    pub fn gather(&mut self, want: &mut Want, window: Duration, reach: u32) {
        self.by_path.gather(want, window, reach);
        self.by_inode.gather(want, window, reach);
    }
}
