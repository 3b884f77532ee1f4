//! Debian root images, built once with mmdebstrap and kept in the data folder.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};

use crate::archive::{SUITE, own_mirrors};
use crate::guard::Scratch;
use crate::project;
use crate::shell::{self, Run};

/// What goes into an image.
pub struct Recipe<'a> {
    pub file: &'a str,
    pub packages: &'a [&'a str],
    /// Shell commands that finish the tree, whose folder is their `$1`.
    pub hooks: &'a [String],
    /// As mke2fs takes it.
    pub size: &'a str,
}

impl Recipe<'_> {
    /// The ext4 image, built if it is not there. Delete it to have it built again.
    pub fn image(&self) -> Result<PathBuf> {
        let image = project::data()?.join(self.file);
        if image.exists() {
            return Ok(image);
        }
        ensure!(shell::is_root(), "building {} needs root", image.display());
        shell::install(&["mmdebstrap", "e2fsprogs"])?;
        eprintln!("xtask: building {}; this takes minutes", image.display());
        let scratch = Scratch::new()?;
        let (tree, unfinished) = (scratch.join("tree"), scratch.join("image"));
        self.bootstrap(&tree, &scratch.join("sources.list"))?;
        Command::new("mke2fs")
            .args(["-q", "-t", "ext4", "-b", "4096", "-d"])
            .args([&tree, &unfinished])
            .arg(self.size)
            .read()?;
        // Dirty pages would make the first cold reads wait for their write-back.
        fs::File::open(&unfinished)?.sync_all()?;
        fs::rename(unfinished, &image)?;
        Ok(image)
    }

    fn bootstrap(&self, tree: &Path, sources: &Path) -> Result<()> {
        let mut command = Command::new("mmdebstrap");
        command
            .args(["--variant=apt", "--mode=root", "--dpkgopt=force-unsafe-io"])
            .arg("--dpkgopt=path-exclude=/usr/share/doc/*")
            .arg(format!("--include={}", self.packages.join(",")));
        let settings = Command::new("apt-config")
            .args(["dump", "Acquire"])
            .read()?;
        for proxy in settings.lines().filter(|line| line.contains("::Proxy")) {
            command.arg(format!("--aptopt={proxy}"));
        }
        for hook in self.hooks {
            command.arg(format!("--customize-hook={hook}"));
        }
        command.arg(SUITE).arg(tree);
        // With none, as on another distribution, mmdebstrap picks Debian's own mirror.
        let mirrors = own_mirrors()?;
        if !mirrors.is_empty() {
            fs::write(sources, mirrors)?;
            command.arg(sources);
        }
        command.read()?;
        ensure!(tree.join("usr").exists(), "mmdebstrap made no tree");
        Ok(())
    }
}
