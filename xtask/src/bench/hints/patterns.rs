//! The hinted programs, and the image that holds their files.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use clap::ValueEnum;
use serde::Serialize;

use crate::disk::Speed;
use crate::guard::Scratch;
use crate::project;
use crate::shell::Run;

const SMALL_FILES: u64 = 1500;
const RECORD: u64 = 8 << 10;
const STRIDE: usize = 256 << 10;
pub const LIMIT: u64 = 48 << 20;
const SCANNED: u64 = LIMIT * 5 / 4;
const LARGE: u64 = LIMIT * 10;

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum AccessPattern {
    /// grep over 1,500 small files in random order
    Grep,
    /// 8 KiB of every 256 KiB of a large file
    Strided,
    /// 2,000 reads of 8 KiB at random places of it
    Random,
    /// grep, with a list of which it reads only every tenth file
    Misled,
    /// Five scans of a file 1.25 times the memory limit
    Rescan,
    /// One scan of a file ten times the memory limit
    Stream,
}

impl AccessPattern {
    pub fn disk(self) -> Speed {
        if self == Self::Rescan {
            Speed::Hdd
        } else {
            Speed::Network
        }
    }

    pub fn is_limited(self) -> bool {
        matches!(self, Self::Rescan | Self::Stream)
    }

    /// The list, and the command, both for the folder above the mount point.
    pub fn plan(self) -> Result<(Vec<String>, Vec<String>)> {
        let mut random = fastrand::Rng::with_seed(1);
        let range = |offset| format!("disk/large\t{offset}\t{RECORD}");
        let list: Vec<String> = match self {
            Self::Grep | Self::Misled => {
                let mut names: Vec<_> = (0..SMALL_FILES)
                    .map(|n| format!("disk/{}", small_file(n)))
                    .collect();
                random.shuffle(&mut names);
                names
            }
            Self::Strided => (0..LARGE).step_by(STRIDE).map(range).collect(),
            Self::Random => (0..2000)
                .map(|_| range(random.u64(..LARGE / RECORD) * RECORD))
                .collect(),
            Self::Rescan => vec!["disk/scanned".into(); 5],
            Self::Stream => vec!["disk/large".into()],
        };
        let own = std::env::current_exe()?.display().to_string();
        let (words, step) = match self {
            Self::Grep => (vec!["grep", "-c", "e"], 1),
            Self::Misled => (vec!["grep", "-c", "e"], 10),
            Self::Rescan | Self::Stream => (vec!["cksum"], 1),
            Self::Strided | Self::Random => (vec![&*own, "bench", "hints", "--read", "list"], 0),
        };
        let mut command: Vec<String> = words.into_iter().map(String::from).collect();
        if step > 0 {
            command.extend(list.iter().step_by(step).cloned());
        }
        Ok((list, command))
    }
}

pub fn read_ranges(list: &Path) -> Result<()> {
    let (file, mut record) = (File::open("disk/large")?, [0; RECORD as usize]);
    for line in fs::read_to_string(list)?.lines() {
        let offset = line.split('\t').nth(1).context("a line has no offset")?;
        file.read_exact_at(&mut record, offset.parse()?)?;
    }
    Ok(())
}

fn small_file(number: u64) -> String {
    format!("small/{}/{number}.txt", number % 30)
}

/// The image, built if it is not there. Small files have from 1 to 16 KiB.
pub fn image() -> Result<PathBuf> {
    let image = project::data()?.join("hints.img");
    if image.exists() {
        return Ok(image);
    }
    let scratch = Scratch::new()?;
    let (tree, unfinished) = (scratch.join("tree"), scratch.join("image"));
    let mut random = fastrand::Rng::with_seed(1);
    let small = (0..SMALL_FILES).map(|number| (small_file(number), random.u64(1 << 10..16 << 10)));
    for (name, bytes) in small.chain([("scanned".into(), SCANNED), ("large".into(), LARGE)]) {
        let path = tree.join(name);
        fs::create_dir_all(path.parent().unwrap_or(&tree))?;
        // Not zeros, for which mke2fs would leave holes.
        fs::write(path, b"a line of text.\n".repeat(bytes as usize / 16))?;
    }
    Command::new("mke2fs")
        .args(["-q", "-t", "ext4", "-b", "4096", "-d"])
        .args([&tree, &unfinished])
        .arg("700M")
        .read()?;
    File::open(&unfinished)?.sync_all()?;
    fs::rename(unfinished, &image)?;
    Ok(image)
}
