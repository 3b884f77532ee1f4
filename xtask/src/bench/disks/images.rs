//! The same small tree as an image of each file system.

use std::fmt;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::bench::workloads;
use crate::guard::{Mount, Scratch};
use crate::project;
use crate::shell::{self, Run};

#[rustfmt::skip]
const PACKAGES: &[&str] =
    &["e2fsprogs", "xfsprogs", "btrfs-progs", "squashfs-tools", "erofs-utils", "python3"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Ext4,
    /// ext4 whose files and free space are scattered.
    Aged,
    /// ext4 whose files lie as `forefetch order` lists them.
    Ordered,
    Xfs,
    Btrfs,
    BtrfsZstd,
    Squashfs,
    /// ext4 that holds the SquashFS image as a file.
    SquashfsFile,
    Erofs,
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::BtrfsZstd => f.pad("btrfs-zstd"),
            Self::SquashfsFile => f.pad("squashfs-file"),
            _ => f.pad(&format!("{self:?}").to_lowercase()),
        }
    }
}

impl Format {
    /// As `mount -t` takes it.
    pub fn kind(self) -> &'static str {
        match self {
            Self::Ext4 | Self::Aged | Self::Ordered => "ext4",
            Self::Xfs => "xfs",
            Self::Btrfs | Self::BtrfsZstd => "btrfs",
            Self::Squashfs | Self::SquashfsFile => "squashfs",
            Self::Erofs => "erofs",
        }
    }

    /// Its image, built if it is not there. Only an ordered one asks for the list of `order`.
    pub fn image(self, order: &dyn Fn() -> Result<String>) -> Result<PathBuf> {
        let folder = project::data()?.join("disks");
        let image = folder.join(format!("{self}.img"));
        if image.exists() {
            return Ok(image);
        }
        let source = match self {
            Self::Ext4 => workloads::image()?,
            _ => Self::Ext4.image(order)?,
        };
        shell::install(PACKAGES)?;
        let scratch = Scratch::new()?;
        if self == Self::Ordered {
            fs::write(scratch.join("order"), order()?)?;
        }
        eprintln!("xtask: building {}", image.display());
        self.build(&source, &scratch)?;
        fs::create_dir_all(folder)?;
        fs::rename(scratch.join("image"), &image)?;
        Ok(image)
    }

    fn build(self, source: &Path, scratch: &Scratch) -> Result<()> {
        let source = Mount::new(&["-o", "loop,ro"], source, &scratch.join("source"))?;
        Command::new("unshare")
            .args(["--mount", "sh"])
            .arg(project::root().join("xtask/src/bench/disks/build.sh"))
            .arg(self.to_string())
            .args([
                source.path(),
                &scratch.join("image"),
                &scratch.join("order"),
            ])
            .current_dir(scratch.path())
            .read()?;
        // Dirty pages would make the first cold reads wait for their write-back.
        Ok(File::open(scratch.join("image"))?.sync_all()?)
    }
}
