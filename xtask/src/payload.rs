//! The files that each kind of package installs.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::arch::Arch;
use crate::shell::Run;
use crate::{launcher, notices, project};

pub const VERSION: &str = env!("CARGO_PKG_VERSION");

pub struct Payload {
    pub arch: Arch,
    /// The binary for this machine. For another architecture it only writes the manual pages, and
    /// shows which libraries are needed.
    pub own: PathBuf,
    pub binary: PathBuf,
    pub launcher: PathBuf,
}

impl Payload {
    /// Builds the programs for `arch`.
    pub fn build(arch: Arch, own: &Path) -> Result<Self> {
        let mut binary = own.to_owned();
        if arch.is_foreign() {
            arch.cargo(&[])?.args(["build", "--release"]).run()?;
            binary = arch.target().join(arch.triple()).join("release/forefetch");
        }
        Ok(Self {
            arch,
            own: own.to_owned(),
            binary,
            launcher: launcher::build_for(arch)?,
        })
    }

    /// Puts the programs, their settings and their documents into `tree`.
    pub fn install(&self, tree: &Path) -> Result<()> {
        install(&self.binary, &tree.join("usr/bin/forefetch"), "755")?;
        install(&self.launcher, &tree.join("usr/bin/forefetch-exec"), "755")?;
        for folder in ["usr/share/forefetch/packs", "etc/forefetch/packs"] {
            fs::create_dir_all(tree.join(folder))?;
        }
        install(
            "src/service/config.toml",
            &tree.join("etc/forefetch/config.toml"),
            "644",
        )?;
        let (share, documents) = (tree.join("usr/share"), tree.join("usr/share/doc/forefetch"));
        for licence in ["LICENSE-MIT", "LICENSE-APACHE"] {
            install(licence, &documents.join(licence), "644")?;
        }
        fs::write(documents.join(notices::FILE), notices::of_all(self.arch)?)?;
        Command::new(&self.own).arg("manual").arg(&share).run()?;
        let mut gzip = Command::new("gzip");
        gzip.args(["--best", "--no-name", "--recursive"])
            .arg(share.join("man"))
            .run()
    }
}

/// A relative `from` is a file of the checkout.
pub fn install(from: impl AsRef<Path>, to: &Path, mode: &str) -> Result<()> {
    let mut command = Command::new("install");
    command
        .args(["-D", "--mode", mode])
        .arg(project::root().join(from))
        .arg(to)
        .run()
}

/// Gives `tree` the usual modes, whatever the builder's umask is.
pub fn normalize(tree: &Path) -> Result<()> {
    Command::new("chmod")
        .args(["-R", "u+w,go-w,a+rX,g-s"])
        .arg(tree)
        .run()
}
