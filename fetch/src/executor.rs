//! What one worker does for each of the engine's commands.

use std::sync::Arc;
use std::time::{Duration, Instant};

use engine::listing::{Entry, Listing};
use engine::schedule::{
    Answer, Completion, Device, DeviceId, Failure, Found, Identity, Inquiry, Linkage, Lookup, Open,
    OpenCost, Operation, Part, Way,
};
use engine::table::File;
use engine::{Name, PAGE_BYTES, Pages};
use rustix::fs::{FileType, RawDirEntry};

use crate::cache::batch::Batch;
use crate::cache::file::CachedFile;
use crate::cache::gate::{Access, Admitted, Gate, Opener};
use crate::cache::{chunks, extents, inode_tables, open};
use crate::device::Snapshot;
use crate::mounts::Mount;
use crate::trial::{self, timed};
use crate::usage::{self, thread_time};

/// An open file, as the engine keeps it between commands.
pub type Handle = Arc<CachedFile>;

pub struct Executor {
    opener: Opener,
    /// A process's descriptors mean nothing to the other workers, so it hands none out.
    keeps_files: bool,
    /// Then it keeps the latest file until its next command, which may be for more of that.
    held: Option<(Name, Identity, Handle)>,
    batch: Batch,
}

/// A regular file that may be fetched.
struct Target {
    file: Admitted,
    is_stacked: bool,
    place: Option<(Name, Device)>,
}

impl Executor {
    pub fn new(access: Access, gate: Gate, keeps_files: bool) -> Self {
        Self {
            opener: Opener::new(gate, access, !keeps_files),
            keeps_files,
            held: None,
            batch: Batch::default(),
        }
    }

    /// An idle worker must not keep a file system from being unmounted.
    pub fn close_files(&mut self) {
        self.held = None;
        self.opener.reset();
    }

    pub fn held_file(&self) -> Option<&Name> {
        self.held.as_ref().map(|(path, ..)| path)
    }

    /// Returns the last completion, and gives any before it to `complete`.
    pub fn execute(
        &mut self,
        operation: Operation<Handle>,
        will_block: &dyn Fn(),
        complete: &dyn Fn(Completion<Handle>),
    ) -> Completion<Handle> {
        // Whatever a process does may block, if only in resolving a name again.
        if !self.keeps_files {
            will_block();
        }
        self.held
            .take_if(|_| !matches!(operation, Operation::Read(_)));
        match operation {
            Operation::Open(open) => self.open(&open, will_block, complete),
            Operation::ReadInodeTables {
                inodes,
                most_windows,
                largest,
            } => {
                let mut inodes = inodes.into_iter();
                let read_for = (self.opener.open_volume())
                    .and_then(|it| inode_tables::prefetch(&it, &mut inodes, most_windows, largest));
                Completion::InodeTablesRead {
                    rest: inodes.filter(|_| read_for.is_some()).collect(),
                    read_for: read_for.unwrap_or_default(),
                }
            }
            Operation::ReadBlocks(read) => {
                let below = self.opener.open_below().filter(|it| it.layer == read.layer);
                Completion::BlocksRead(below.map(|it| it.prefetch(read, will_block)))
            }
            Operation::Read(requests) => self.read(requests, will_block, complete),
            Operation::Release(parts) => {
                for same in parts.chunk_by(|a, b| a.path == b.path) {
                    if let Some(file) = self.reopen(&same[0]) {
                        same.iter().for_each(|part| file.release(part.pages));
                    }
                }
                Completion::Done
            }
            Operation::Close(handles) => {
                drop(handles);
                Completion::Done
            }
        }
    }

    fn open(
        &mut self,
        open: &Open,
        will_block: &dyn Fn(),
        complete: &dyn Fn(Completion<Handle>),
    ) -> Completion<Handle> {
        let (mut began, processor_time) = (None, thread_time());
        let asked_server = (!self.keeps_files || self.has_server()).then(Instant::now);
        let mut before_blocking = || {
            will_block();
            began.get_or_insert_with(|| (bytes_read(), Instant::now()));
        };
        let resolved = match open.lookup {
            Lookup::Inode => {
                before_blocking();
                self.opener.find_by_inode(&open.file, open.view)
            }
            Lookup::Cached => self.opener.find(&open.file, open.view, &mut || false),
            Lookup::Path => self.opener.find(&open.file, open.view, &mut || {
                before_blocking();
                true
            }),
        };
        if let (Some(Inquiry::Entries(most_bytes)), Ok(folder)) = (open.inquiry, &resolved)
            && folder.resolved.version().size > most_bytes
        {
            complete(Completion::Answered(Answer::Entries(
                open.file.path.clone(),
                None,
            )));
        } else if let (true, Ok(folder)) = (open.list, &resolved) {
            before_blocking();
            let entries = self.list(folder, open);
            if open.inquiry.is_some() {
                let listing = Some(Box::new(Listing::new(entries)));
                complete(Completion::Answered(Answer::Entries(
                    open.file.path.clone(),
                    listing,
                )));
            }
        }
        if open.inquiry == Some(Inquiry::Linkage) && resolved.is_ok() {
            before_blocking();
            let linkage = self.linkage(open).map(Answer::Linkage);
            linkage
                .map(Completion::Answered)
                .into_iter()
                .for_each(complete);
        }
        let metadata =
            began.map(|(bytes, began)| (bytes_read().saturating_sub(bytes), began.elapsed()));
        // Opening a file is a round trip on NFS, though its name is cached.
        if began.is_none() && (open.is_trial || asked_server.is_some()) {
            will_block();
        }
        let second_lookup = (open.is_trial && matches!(resolved, Err(Failure::NotFound)))
            .then(|| timed(|| self.opener.find(&open.file, open.view, &mut || true)).1);
        let found = resolved.and_then(|it| self.check(it, open).ok_or(Failure::NotFound));
        let (bytes, elapsed) = metadata.unwrap_or_default();
        let processor_time = thread_time().saturating_sub(processor_time);
        Completion::Opened(
            found,
            OpenCost {
                bytes,
                elapsed,
                processor_time,
                second_lookup,
                server_time: asked_server.map_or(Duration::ZERO, |it| {
                    it.elapsed().saturating_sub(processor_time)
                }),
            },
        )
    }

    /// Gives the entries if they were asked for. A guess must not be the first to enter a mount, so
    /// mount points are left out.
    fn list(&mut self, folder: &Admitted, open: &Open) -> Vec<Entry> {
        let (path, mut entries) = (&open.file.path, Vec::new());
        let points = (open.inquiry).map(|_| self.opener.mount_points_in(path, open.view));
        if let Some((fd, _)) = self.opener.open(folder, FileType::Directory) {
            open::list(fd, |raw| {
                let is_it = |point: &Vec<u8>| point == raw.file_name().to_bytes();
                if points.as_ref().is_some_and(|all| !all.iter().any(is_it)) {
                    entries.extend(entry(path, raw));
                }
            });
        }
        entries
    }

    /// A library's name is a link to the file beside it. A link to anywhere else is not followed.
    fn linkage(&mut self, open: &Open) -> Option<Linkage> {
        let mut find = |path: &Name| {
            (self.opener).find(&File::unversioned(path.clone()), open.view, &mut || true)
        };
        let mut path = open.file.path.clone();
        let target = find(&path).ok()?.resolved.link_target();
        if let Some(target) = target.filter(|it| !it.contains(&b'/')) {
            path = Name::new(&[path.folder(), b"/", &target].concat());
        }
        let found = find(&path).ok()?;
        let file = self.opener.open_file(&found, true)?;
        file.forgo_readahead();
        crate::elf::linkage(file, path, found.resolved.version().size)
    }

    fn target(&self, file: Admitted) -> Option<Target> {
        let (resolved, snapshot) = (&file.resolved, self.opener.gate.snapshot());
        (resolved.kind() == FileType::RegularFile).then_some(())?;
        let (mount, place) = match self.opener.access {
            Access::Device(id) | Access::Root(_, id) => {
                // An overlay is served by the workers of the device below it.
                let is_own = |_: &&Mount| {
                    resolved.identity().device == id.disk().0 || !resolved.is_on_overlay()
                };
                (snapshot.mounts.of(id).next().filter(is_own), None)
            }
            Access::Peer(..) => {
                let path = open::path_of(resolved)?;
                let mount = mount_of(&snapshot, DeviceId(resolved.identity().device), &path);
                let device = match mount {
                    Some(mount) => snapshot.device(mount)?,
                    None => Device::default(),
                };
                // The volume holds other users' files too.
                let device = Device {
                    has_volume: false,
                    ..device
                };
                (mount, Some((path, device)))
            }
        };
        Some(Target {
            file,
            is_stacked: mount.is_none_or(Mount::is_stacked),
            place,
        })
    }

    /// Finds out which of the wanted pages are missing, and where they lie.
    fn check(&mut self, file: Admitted, open: &Open) -> Option<Found<Handle>> {
        let Target {
            file,
            is_stacked,
            place,
        } = self.target(file)?;
        let resolved = &file.resolved;
        let mut found = Found {
            handle: None,
            identity: resolved.identity(),
            version: resolved.version(),
            missing: Vec::new(),
            extents: Vec::new(),
            trial: None,
            resolved: place,
        };
        let wanted = || open.pages.within(Pages::covering(0, found.version.size));
        let is_current = open.file.version.is_none_or(|it| it.matches(found.version));
        if !is_current || wanted().next().is_none() {
            return Some(found);
        }
        let (opened, open_time) = timed(|| self.opener.open_file(&file, is_stacked));
        let mut opened = opened?;
        found.missing = wanted().flat_map(|run| opened.missing(run)).collect();
        if let Some(&first) = found.missing.first().filter(|_| open.is_trial) {
            let snapshot = self.opener.gate.snapshot();
            let mount = snapshot.mounts.of(DeviceId(found.identity.device)).next();
            let drops_pages = mount.is_some_and(|it| it.drops_pages_late);
            let look_up = |it: &mut Self| it.opener.find(&open.file, open.view, &mut || true).ok();
            let reopen = |it: &mut Self, again: Admitted| {
                (again.resolved.identity() == found.identity).then_some(())?;
                it.opener.open_file(&again, is_stacked)
            };
            let (trial, again) = trial::run(
                self,
                (opened, open_time),
                first,
                drops_pages,
                look_up,
                reopen,
            )?;
            (found.trial, opened) = (Some(Box::new(trial)), again);
        }
        let file = opened;
        if let Some((first, last)) = found.missing.first().zip(found.missing.last()) {
            if open.with_extents {
                found.extents = extents::of(&file, Pages::new(first.start, last.end));
            }
            file.forgo_readahead();
            // A container's root is unmounted as soon as it ends, before the engine has heard of that.
            let is_kept = self.keeps_files && engine::container::path(&open.file.path).is_none();
            match is_kept {
                true => found.handle = Some(Arc::new(file)),
                false if self.keeps_files => {}
                false => self.held = Some((open.file.path.clone(), found.identity, Arc::new(file))),
            }
        }
        Some(found)
    }

    fn reopen(&mut self, part: &Part<Handle>) -> Option<Handle> {
        if part.handle.is_some() {
            return part.handle.clone();
        }
        self.held
            .take_if(|(path, identity, _)| *path != part.path || *identity != part.identity);
        if let Some((.., file)) = &self.held {
            return Some(Arc::clone(file));
        }
        let file = File::unversioned(part.path.clone());
        let found = self.opener.find(&file, part.view, &mut || true).ok()?;
        (found.resolved.identity() == part.identity).then_some(())?;
        let target = self.target(found)?;
        let file = self.opener.open_file(&target.file, target.is_stacked)?;
        file.forgo_readahead();
        let file = Arc::new(file);
        self.held =
            (!self.keeps_files).then(|| (part.path.clone(), part.identity, Arc::clone(&file)));
        Some(file)
    }

    fn read(
        &mut self,
        requests: Vec<Vec<Part<Handle>>>,
        will_block: &dyn Fn(),
        complete: &dyn Fn(Completion<Handle>),
    ) -> Completion<Handle> {
        let (mut pages, mut gap_bytes) = (Vec::new(), 0);
        let mut last_file: Option<(&Name, Option<Handle>)> = None;
        let mut stacked = Vec::new();
        let mut all_ranges: Vec<Vec<(Handle, Pages)>> = Vec::new();
        for parts in &requests {
            let (mut ranges, mut previous_end) = (Vec::new(), None);
            for part in parts {
                last_file.take_if(|(path, _)| **path != part.path || part.handle.is_some());
                let (_, file) = last_file.get_or_insert_with(|| (&part.path, self.reopen(part)));
                // The program may have got there first while the part was queued.
                let missing = file
                    .as_ref()
                    .map_or(Vec::new(), |it| it.missing(part.pages));
                let start = part.position.filter(|_| !missing.is_empty());
                if let Some(gap) = previous_end
                    .zip(start)
                    .and_then(|(end, start)| self.gap(end, start))
                {
                    gap_bytes += gap.1.bytes();
                    ranges.push(gap);
                }
                previous_end = start.map(|start| start + part.pages.bytes());
                ranges.extend(missing.iter().filter_map(|&run| Some((file.clone()?, run))));
                let first = file.clone().filter(|it| it.stacked).zip(missing.first());
                stacked.extend(first.map(|(file, &run)| (part.identity, file, run)));
                pages.push(missing);
            }
            all_ranges.push(ranges);
        }
        complete(Completion::Issued { pages, gap_bytes });
        let ranges = || all_ranges.iter().flatten();
        let is_unsure = ranges().any(|(file, _)| file.hides_residency);
        // Starting a read may already wait: for extents, for checksums, or on squashfs for the data.
        ranges().next().is_some().then(will_block);
        let (read_before, began) = (is_unsure.then(bytes_read), Instant::now());
        if !stacked.is_empty() {
            chunks::prime(
                stacked
                    .iter()
                    .map(|(identity, file, run)| (*identity, &**file, *run)),
            );
        }
        match self.reads_synchronously() {
            true => ranges().for_each(|(file, pages)| file.prefetch_block(*pages)),
            false => (all_ranges.iter()).for_each(|ranges| self.batch.prefetch(ranges)),
        }
        let mut first = None;
        if requests.iter().flatten().any(|it| it.way == Way::Read) {
            for (file, pages) in ranges() {
                file.read_missing(*pages);
                first.get_or_insert_with(|| began.elapsed());
            }
        }
        for (file, pages) in all_ranges.iter().filter_map(|ranges| ranges.last()) {
            file.wait(*pages);
            first.get_or_insert_with(|| began.elapsed());
        }
        self.batch.finish();
        // Pages that were there already would make the device pass for a quick one.
        let asked: u64 = ranges().map(|(_, pages)| pages.bytes()).sum();
        if read_before.is_some_and(|before| bytes_read().saturating_sub(before) < asked) {
            return Completion::Done;
        }
        Completion::Read {
            first: first.unwrap_or_default(),
            all: began.elapsed(),
        }
    }

    fn reads_synchronously(&self) -> bool {
        self.has_mount(Mount::reads_synchronously)
    }

    fn has_server(&self) -> bool {
        self.has_mount(Mount::has_server)
    }

    fn has_mount(&self, is_wanted: impl Fn(&Mount) -> bool) -> bool {
        let (Access::Device(id) | Access::Root(_, id)) = self.opener.access else {
            return false;
        };
        (self.opener.gate.snapshot().mounts.of(id)).any(is_wanted)
    }

    /// The bytes between two parts belong to other files, so they are read from the volume.
    fn gap(&mut self, start: u64, end: u64) -> Option<(Handle, Pages)> {
        (start < end && (start | end).is_multiple_of(PAGE_BYTES)).then_some(())?;
        Some((
            self.opener.open_volume()?,
            Pages::covering(start, end - start),
        ))
    }
}

/// Nothing but regular files and folders.
fn entry(folder: &Name, raw: &RawDirEntry<'_>) -> Option<Entry> {
    let (name, kind) = (raw.file_name().to_bytes(), raw.file_type());
    let is_folder = kind == FileType::Directory && name != b"." && name != b"..";
    // Some file systems do not say what an entry is. Opening it will.
    (is_folder || matches!(kind, FileType::RegularFile | FileType::Unknown)).then(|| Entry {
        path: Name::new(&[folder.as_bytes(), b"/", name].concat()),
        inode: raw.ino() as u32,
        is_folder,
    })
}

/// Our own mount of a peer's file, if there is one.
fn mount_of<'a>(snapshot: &'a Snapshot, device: DeviceId, path: &Name) -> Option<&'a Mount> {
    // The files of btrfs and overlayfs have other numbers than their mounts.
    let by_path = || (snapshot.mounts.holding(path.as_bytes())).filter(|it| it.is_anonymous());
    snapshot.mounts.of(device).next().or_else(by_path)
}

/// What this thread has had read from block devices.
fn bytes_read() -> u64 {
    usage::bytes_read(libc::RUSAGE_THREAD)
}
