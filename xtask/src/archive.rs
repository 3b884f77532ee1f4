//! Debian's packages for any architecture and suite, unpacked into the data folder and never installed.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use sha2::{Digest, Sha256};

use crate::guard::Scratch;
use crate::project;
use crate::shell::{self, Run};

/// The release that the tasks are written for.
pub const SUITE: &str = "bookworm";

pub struct Archive<'a> {
    /// As Debian names it.
    arch: &'a str,
    /// Without one, it is [`SUITE`] with its updates.
    suite: Option<&'a str>,
}

impl<'a> Archive<'a> {
    pub fn new(arch: &'a str, suite: Option<&'a str>) -> Self {
        Self { arch, suite }
    }

    /// A folder with the files of `packages`, and of those dependencies that are `wanted`. It is
    /// made once, and its name begins with `label`.
    pub fn unpacked(
        &self,
        label: &str,
        packages: &[&str],
        wanted: impl Fn(&str) -> bool,
    ) -> Result<PathBuf> {
        let digest = Sha256::digest(format!("{:?} {packages:?}", self.suite));
        let name = format!("{label}-{}-{digest:.8x}", self.arch);
        let folder = project::data()?.join(name);
        if folder.exists() {
            return Ok(folder);
        }
        eprintln!("xtask: downloading {}", packages.join(" "));
        let scratch = Scratch::new()?;
        self.update(scratch.path())?;
        let mut all: Vec<String> = packages.iter().map(|&name| name.into()).collect();
        let mut done = 0;
        while done < all.len() {
            let mut ask = self.apt("apt-cache", scratch.path());
            let needs = (ask.args(["depends", "--important"]).args(&all[done..])).read()?;
            done = all.len();
            for (_, name) in needs.lines().filter_map(|it| it.split_once("Depends: ")) {
                if wanted(name) && !all.iter().any(|known| known == name) {
                    all.push(name.into());
                }
            }
        }
        let (downloads, tree) = (scratch.join("downloads"), scratch.join("tree"));
        fs::create_dir(&downloads)?;
        let mut download = self.apt("apt-get", scratch.path());
        (download.arg("download").args(all).current_dir(&downloads)).read()?;
        for package in fs::read_dir(downloads)? {
            let mut extract = Command::new("dpkg-deb");
            (extract.arg("--extract").args([&package?.path(), &tree])).run()?;
        }
        fs::rename(tree, &folder)?;
        Ok(folder)
    }

    fn update(&self, state: &Path) -> Result<()> {
        let mut sources = own_mirrors()?;
        ensure!(
            !sources.is_empty(),
            "apt knows no mirror of Debian's {SUITE}"
        );
        if let Some(suite) = self.suite {
            let ending = format!(" {SUITE} main");
            let mirror = sources.lines().find_map(|it| it.strip_suffix(&ending));
            sources = format!("{} {suite} main\n", mirror.context("no main mirror")?);
        }
        fs::write(state.join("sources.list"), sources)?;
        fs::create_dir_all(state.join("lists/partial"))?;
        self.apt("apt-get", state).arg("update").read().map(drop)
    }

    /// It keeps its lists in `state`, and takes nothing to be installed.
    fn apt(&self, program: &str, state: &Path) -> Command {
        let (arch, state) = (self.arch, state.display());
        let options = [
            format!("APT::Architecture={arch}"),
            format!("APT::Architectures={arch}"),
            format!("Dir::Etc::SourceList={state}/sources.list"),
            format!("Dir::State::Lists={state}/lists"),
            format!("Dir::Cache={state}"),
            "Dir::Etc::SourceParts=-".into(),
            "Dir::State::Status=/dev/null".into(),
            "Acquire::Retries=3".into(),
        ];
        let mut command = Command::new(program);
        command.env("LC_ALL", "C");
        command.args(options.iter().flat_map(|option| ["-o", option]));
        command
    }
}

/// This machine's sources of the suite, as lines of a `sources.list`.
pub fn own_mirrors() -> Result<String> {
    if listed_mirrors()?.is_empty() {
        shell::update_package_lists();
    }
    listed_mirrors()
}

fn listed_mirrors() -> Result<String> {
    let listing = Command::new("apt-get")
        .args(["indextargets", "--format"])
        .arg("deb $(REPO_URI) $(RELEASE) $(COMPONENT)")
        .args(["Created-By: Packages", "Origin: Debian"])
        .read()?;
    let mut lines: Vec<&str> = listing.lines().filter(|it| it.contains(SUITE)).collect();
    lines.sort_unstable();
    lines.dedup();
    Ok(lines.iter().map(|line| format!("{line}\n")).collect())
}
