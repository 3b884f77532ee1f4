//! What workers do to files. Each job opens its files and closes them again, so between jobs a
//! stream holds none open.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use engine::{Name, PageSet, Pages};
use globset::GlobSet;
use rustix::fs::{major, minor};

use super::cluster::Part;
use super::file::{Facts, Identity};
use crate::cache::open::{self, Handle};
use crate::cache::{Batch, CachedFile, Extents};
use crate::lane::Commons;
use crate::lock;
use crate::mounts::{Mount, Mounts};

/// A part of a file that must still be the file that was looked at.
pub type Target = (Part, Identity);

#[derive(Debug)]
pub enum Job {
    /// Find out what the file is, and which of these pages are missing.
    Look(Name, PageSet),
    /// Make one request of these, and wait for it. The number says how many are in flight.
    Read(Vec<Target>, usize),
    Release(Vec<Target>),
}

#[derive(Debug)]
pub enum Outcome {
    Looked {
        file: Name,
        pages: PageSet,
        /// `None` if it is nothing that may be fetched, for whatever reason.
        found: Option<(Facts, Vec<Pages>)>,
    },
    Read {
        /// Each target, with the pages of it that were brought in.
        fetched: Vec<(Target, Vec<Pages>)>,
        elapsed: Duration,
        in_flight: usize,
    },
    Released,
}

/// One worker's view of the files.
pub struct Access {
    pub root: Option<OwnedFd>,
    pub commons: Arc<Commons>,
    pub exclude: GlobSet,
    pub batch: Batch,
}

/// The agent's mount of a file, if it has one.
pub fn mount_of<'a>(mounts: &'a Mounts, device: u64, resolved: &Name) -> Option<&'a Mount> {
    let number = format!("{}:{}", major(device), minor(device));
    // The files of btrfs and overlayfs have other numbers than their mounts.
    let by_path = || {
        mounts
            .holding(resolved.as_bytes())
            .filter(|mount| mount.device.starts_with("0:"))
    };
    mounts
        .iter()
        .find(|mount| mount.device == number)
        .or_else(by_path)
}

impl Access {
    pub fn perform(&mut self, job: Job) -> Outcome {
        match job {
            Job::Look(file, pages) => Outcome::Looked {
                found: self.look(&file, &pages),
                file,
                pages,
            },
            Job::Read(targets, in_flight) => self.read(targets, in_flight),
            Job::Release(targets) => {
                for same in targets.chunk_by(|a, b| a.0.file == b.0.file) {
                    let Some(file) = self.reopen(&same[0]) else {
                        continue;
                    };
                    same.iter().for_each(|(part, _)| file.release(part.pages));
                }
                Outcome::Released
            }
        }
    }

    fn look(&self, name: &Name, pages: &PageSet) -> Option<(Facts, Vec<Pages>)> {
        let (handle, resolved, file) = self.open(name)?;
        let all = Pages::covering(0, handle.size());
        let missing: Vec<Pages> = pages
            .within(all)
            .flat_map(|run| file.missing(run))
            .collect();
        let extents = missing
            .first()
            .map(|first| Extents::of(&file, Pages::new(first.start, all.end)));
        let facts = Facts {
            identity: identity(&handle),
            resolved,
            is_watched: false,
            size: handle.size(),
            extents: extents.unwrap_or_default(),
        };
        Some((facts, missing))
    }

    fn read(&mut self, targets: Vec<Target>, in_flight: usize) -> Outcome {
        let files: Vec<Option<CachedFile>> =
            targets.iter().map(|target| self.reopen(target)).collect();
        let (mut fetched, mut ranges) = (Vec::new(), Vec::new());
        for (target, file) in targets.into_iter().zip(&files) {
            // The reader, or anyone else, may have got there since the look.
            let missing = file
                .as_ref()
                .map(|file| file.missing(target.0.pages))
                .unwrap_or_default();
            ranges.extend(
                missing
                    .iter()
                    .filter_map(|&pages| Some((file.as_ref()?, pages))),
            );
            fetched.push((target, missing));
        }
        files.iter().flatten().for_each(CachedFile::forgo_readahead);
        let began = Instant::now();
        match files.len() {
            1 => ranges
                .iter()
                .for_each(|(file, pages)| file.prefetch(*pages)),
            _ => self.batch.prefetch(&ranges),
        }
        ranges.iter().for_each(|(file, pages)| file.wait(*pages));
        Outcome::Read {
            fetched,
            elapsed: began.elapsed(),
            in_flight,
        }
    }

    fn reopen(&self, (part, expected): &Target) -> Option<CachedFile> {
        let (handle, _, file) = self.open(&part.file)?;
        (identity(&handle) == *expected).then_some(file)
    }

    fn open(&self, name: &Name) -> Option<(Handle, Name, CachedFile)> {
        let handle = open::resolve_in(self.root.as_ref()?.as_fd(), name.as_bytes()).ok()?;
        let resolved = handle.path()?;
        let mounts = Arc::clone(&lock(&self.commons.mounts));
        let mount = mount_of(&mounts, identity(&handle).device, &resolved);
        if handle.size() == 0
            || mount.is_some_and(|mount| !mount.is_fetchable())
            || self.exclude.is_match(resolved.as_path())
        {
            return None;
        }
        let stacked = mount.is_none_or(|mount| mount.kind == "overlay" || mount.is_fuse());
        let file = CachedFile::new(handle.open()?, stacked);
        Some((handle, resolved, file))
    }
}

fn identity(handle: &Handle) -> Identity {
    let (device, inode) = handle.identity();
    Identity { device, inode }
}
