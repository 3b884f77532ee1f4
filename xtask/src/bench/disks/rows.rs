//! The pairs of disk and file system that are measured.

use std::fmt;

use anyhow::{Context, Result};

use super::images::Format::{
    self, Aged, Btrfs, BtrfsZstd, Erofs, Ext4, Ordered, Squashfs, SquashfsFile, Xfs,
};
use crate::disk::Speed::{self, Hdd, Local, Network, Restored, Seeking, Volume};

#[derive(Clone, Copy, Debug)]
pub struct Row {
    pub speed: Speed,
    pub format: Format,
    /// Whether the programs see it as the lower layer of an overlay.
    pub has_overlay: bool,
}

pub fn all() -> Vec<Row> {
    let row = |speed: Speed, has_overlay: bool| {
        move |format: Format| Row {
            speed,
            format,
            has_overlay,
        }
    };
    let formats = [Ext4, Aged, Xfs, Btrfs, BtrfsZstd, Squashfs, Erofs];
    let layers = formats.into_iter().filter(|&it| it != Aged);
    (formats.into_iter().map(row(Network, false)))
        .chain([row(Network, false)(SquashfsFile)])
        .chain(layers.map(row(Network, true)))
        .chain([Ext4, Ordered].map(row(Hdd, false)))
        .chain([Ext4, Ordered].map(row(Seeking, false)))
        .chain([Local, Volume, Restored].map(|speed| row(speed, false)(Ext4)))
        .collect()
}

pub fn named(name: &str) -> Result<Row> {
    (all().into_iter().find(|it| it.to_string() == name)).with_context(|| {
        let names: Vec<String> = all().iter().map(Row::to_string).collect();
        format!("the rows are {}", names.join(", "))
    })
}

impl Row {
    /// Names what is mounted, whatever disk it lies on.
    pub fn file_system(&self) -> String {
        match self.has_overlay {
            true => format!("overlay-{}", self.format),
            false => self.format.to_string(),
        }
    }
}

impl fmt::Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.speed {
            Network => f.pad(&self.file_system()),
            speed => write!(f, "{speed}-{}", self.file_system()),
        }
    }
}
