//! The image of a machine that has been in use.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use super::desktop;
use super::script;
use super::session::Session;
use crate::disk::{self, Disk, Speed};
use crate::guard::{Cgroup, Scratch};
use crate::image::Recipe;
use crate::project;
use crate::shell::Run;

#[rustfmt::skip]
const PACKAGES: &[&str] = &[
    "xvfb", "libx11-dev", "fonts-dejavu-core", "chromium", "libreoffice-writer", "libreoffice-calc",
    "libreoffice-gtk3", "gimp", "evince", "mousepad", "gcc", "g++", "make", "gdb", "git", "vim",
    "default-jdk-headless", "python3-scipy", "perl", "texlive-latex-base", "imagemagick", "sqlite3",
    "man-db", "manpages-dev", "rsync", "nano", "wget", "unzip", "preload", "vmtouch",
];

/// What each day upgrades. Day two starts from the image again, so day one's are packages that
/// no other step uses.
const UPGRADES: [(u32, &str); 2] = [
    (1, "nano wget unzip"),
    (2, "git libssl3 libsqlite3-0 libxml2"),
];

/// The image, built if it is not there.
pub fn image() -> Result<PathBuf> {
    let image = project::data()?.join("day.img");
    if image.exists() {
        return Ok(image);
    }
    let hooks = UPGRADES.map(|(day, packages)| {
        let folder = format!("/var/upgrades/{day}");
        format!(
            r#"chroot "$1" sh -c 'mkdir -p {folder} && cd {folder} && apt-get download {packages}'"#
        )
    });
    let recipe = Recipe {
        file: "day-packages.img",
        packages: PACKAGES,
        hooks: &hooks,
        size: "4G",
    };
    let packages = recipe.image()?;
    let scratch = Scratch::new()?;
    let unfinished = disk::copy(&packages, &scratch)?;
    prepare(&unfinished, &scratch.join("root"))?;
    fs::rename(unfinished, &image)?;
    fs::remove_file(packages)?;
    Ok(image)
}

/// Makes the user's files, and starts each program once so that it has its profile and caches.
fn prepare(image: &Path, point: &Path) -> Result<()> {
    eprintln!("xtask: starting each of the day's programs for the first time");
    let disk = Disk::attach_writable(Speed::Local, image)?;
    let group = Cgroup::for_processor_time(None)?;
    let mut session = Session::start(&disk, point, &group)?;
    let bench = project::root().join("xtask/src/bench");
    Command::new("cp")
        .arg("-r")
        .args([
            bench.join("inputs"),
            bench.join("day/inputs"),
            session.path("tmp"),
        ])
        .run()?;
    session.run("bash /tmp/inputs/prepare.sh && cd ~/work")?;
    desktop::rehearse(&mut session, &script::first_use())
}
