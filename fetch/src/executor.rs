//! What one worker does for each of the engine's commands.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::Instant;

use engine::listing::{Entry, Listing};
use engine::schedule::{
    Answer, Completion, Device, DeviceId, Failure, Found, Inquiry, Linkage, Lookup, Open, OpenCost,
    Operation, Part,
};
use engine::table::File;
use engine::user::{User, View};
use engine::{Exclusion, Name, PAGE_BYTES, Pages, container};
use rustix::fs::{FileType, RawDirEntry};
use rustix::io::Errno;

use crate::cache::batch::Batch;
use crate::cache::by_inode::Opener;
use crate::cache::file::CachedFile;
use crate::cache::inode_tables;
use crate::cache::open::{self, Resolved};
use crate::cache::root::Root;
use crate::cache::volume::Volume;
use crate::cache::{chunks, extents};
use crate::device::{SharedSnapshot, Snapshot};
use crate::mounts::Mount;
use crate::rights::Rights;
use crate::usage::{self, thread_time};

/// An open file, as the engine keeps it between commands.
pub type Handle = Arc<CachedFile>;

pub enum Access {
    Device(DeviceId),
    /// The peer's root folder, and what must not be fetched even for it.
    Peer(Option<OwnedFd>, Option<Exclusion>),
    /// A pack's names on one device.
    Root(Root, DeviceId),
}

pub struct Executor {
    access: Access,
    snapshot: SharedSnapshot,
    /// A process's descriptors mean nothing to the other workers, so it hands none out.
    keeps_files: bool,
    rights: Rights,
    batch: Batch,
    /// Opened when first needed; the inner `None` says that they cannot be.
    volume: Option<Option<Handle>>,
    opener: Option<Option<Opener>>,
}

/// A regular file that may be fetched.
struct Target {
    resolved: Resolved,
    is_stacked: bool,
    place: Option<(Name, Device)>,
}

impl Executor {
    pub fn new(access: Access, snapshot: SharedSnapshot, keeps_files: bool) -> Self {
        Self {
            rights: Rights::new(matches!(access, Access::Device(_))),
            access,
            snapshot,
            keeps_files,
            batch: Batch::default(),
            volume: None,
            opener: None,
        }
    }

    /// An idle worker must not keep a file system from being unmounted.
    pub fn close_files(&mut self) {
        (self.volume, self.opener) = (None, None);
    }

    pub fn execute(
        &mut self,
        operation: Operation<Handle>,
        will_block: &dyn Fn(),
        complete: &dyn Fn(Completion<Handle>),
    ) {
        // Whatever a process does may block, if only in resolving a name again.
        if !self.keeps_files {
            will_block();
        }
        complete(match operation {
            Operation::Open(open) => self.open(&open, will_block, complete),
            Operation::ReadInodeTables {
                inodes,
                most_windows,
                largest,
            } => {
                let mut inodes = inodes.into_iter();
                let read_for = (self.volume())
                    .and_then(|it| inode_tables::prefetch(&it, &mut inodes, most_windows, largest));
                Completion::InodeTablesRead {
                    rest: inodes.filter(|_| read_for.is_some()).collect(),
                    read_for: read_for.unwrap_or_default(),
                }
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
        });
    }

    fn open(
        &mut self,
        open: &Open,
        will_block: &dyn Fn(),
        complete: &dyn Fn(Completion<Handle>),
    ) -> Completion<Handle> {
        let (mut began, processor_time) = (None, thread_time());
        let mut before_blocking = || {
            will_block();
            began.get_or_insert_with(|| (bytes_read(), Instant::now()));
        };
        let resolved = match open.lookup {
            Lookup::Inode => {
                before_blocking();
                (self.opener().and_then(|it| it.open(&open.file)))
                    .filter(|_| self.act_for(open.view.user).is_ok())
                    .ok_or(Failure::NotFound)
            }
            Lookup::Cached => self.resolve(&open.file, open.view, &mut || false),
            Lookup::Path => self.resolve(&open.file, open.view, &mut || {
                before_blocking();
                true
            }),
        };
        if let (true, Ok(folder)) = (open.list, &resolved) {
            before_blocking();
            let opened = self.open_resolved(folder, &open.file.path, FileType::Directory);
            let mut entries = open.inquiry.map(|_| Vec::new());
            if let Some((fd, _)) = opened {
                open::list(fd, |raw| {
                    entries
                        .iter_mut()
                        .for_each(|all| all.extend(entry(&open.file.path, raw)))
                });
            }
            if let Some(entries) = entries {
                let listing = Box::new(Listing::new(entries));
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
        let found = resolved.and_then(|it| self.check(it, open).ok_or(Failure::NotFound));
        let (bytes, elapsed) = metadata.unwrap_or_default();
        let processor_time = thread_time().saturating_sub(processor_time);
        Completion::Opened(
            found,
            OpenCost {
                bytes,
                elapsed,
                processor_time,
            },
        )
    }

    /// A library's name is a link to the file beside it. A link to anywhere else is not followed.
    fn linkage(&mut self, open: &Open) -> Option<Linkage> {
        let mut resolve =
            |path: &Name| self.resolve(&File::unversioned(path.clone()), open.view, &mut || true);
        let mut path = open.file.path.clone();
        if let Some(target) = resolve(&path)
            .ok()?
            .link_target()
            .filter(|it| !it.contains(&b'/'))
        {
            path = Name::new(&[path.folder(), b"/", &target].concat());
        }
        let resolved = resolve(&path).ok()?;
        let (fd, _) = self.open_resolved(&resolved, &path, FileType::RegularFile)?;
        let file = CachedFile::new(fd, true);
        file.forgo_readahead();
        crate::elf::linkage(file, path, resolved.version().size)
    }

    /// `may_block` is asked before anything is read from the device.
    fn resolve(
        &mut self,
        file: &File,
        view: View,
        may_block: &mut dyn FnMut() -> bool,
    ) -> Result<Resolved, Failure> {
        let mut attempt = |user| {
            self.act_for(user)?;
            self.look_up(file, view.root, may_block)
        };
        let resolved = match attempt(view.user) {
            // The user may have come from a root or a working folder below the one that refuses.
            Err(Errno::ACCESS) if view.is_reachable => attempt(User::default()),
            answer => answer,
        };
        (self.act_for(view.user).and(resolved)).map_err(|error| match error {
            Errno::AGAIN if !may_block() => Failure::Uncached,
            _ => Failure::NotFound,
        })
    }

    fn look_up(
        &self,
        file: &File,
        root: Option<u32>,
        may_block: &mut dyn FnMut() -> bool,
    ) -> Result<Resolved, Errno> {
        let path = file.path.as_bytes();
        match (&self.access, root.zip(container::path(&file.path))) {
            // The root is opened for each file, so that nothing keeps the container mounted.
            (Access::Device(_), Some((pid, path))) => open::root_of(pid).and_then(|root| {
                open::resolve_below(root.as_fd(), path, !file.has_exact_version(), may_block)
            }),
            (Access::Root(root, _), _) => root.resolve(path, may_block),
            (Access::Peer(root, _), _) => {
                may_block();
                open::resolve_in(root.as_ref().ok_or(Errno::SRCH)?.as_fd(), path)
            }
            (Access::Device(id), None) => {
                let snapshot = self.snapshot.get();
                let is_here = |path: &[u8]| {
                    let device = (snapshot.mounts.holding(path)).and_then(|it| snapshot.device(it));
                    device.is_some_and(|it| it.id == *id)
                };
                match file.has_exact_version() {
                    // The probe records resolved paths, so a link in one is new.
                    true => open::resolve(path, may_block),
                    false => open::resolve_as_asked(path, is_here, may_block),
                }
            }
        }
    }

    fn target(&self, resolved: Resolved) -> Option<Target> {
        (resolved.kind() == FileType::RegularFile).then_some(())?;
        let snapshot = self.snapshot.get();
        let (mount, place) = match &self.access {
            Access::Device(id) | Access::Root(_, id) => {
                // An overlay is served by the workers of the device below it.
                let is_own =
                    |_: &&Mount| resolved.identity().device == id.0 || !resolved.is_on_overlay();
                (snapshot.mounts.of(*id).next().filter(is_own), None)
            }
            Access::Peer(_, exclude) => {
                let path = resolved.path()?;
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
                let is_excluded = exclude.as_ref().is_some_and(|excludes| excludes(&path));
                (mount, Some((!is_excluded).then_some((path, device))?))
            }
        };
        Some(Target {
            resolved,
            is_stacked: mount.is_none_or(Mount::is_stacked),
            place,
        })
    }

    /// Finds out which of the wanted pages are missing, and where they lie.
    fn check(&self, resolved: Resolved, open: &Open) -> Option<Found<Handle>> {
        let Target {
            resolved,
            is_stacked,
            place,
        } = self.target(resolved)?;
        let mut found = Found {
            handle: None,
            identity: resolved.identity(),
            version: resolved.version(),
            missing: Vec::new(),
            extents: Vec::new(),
            resolved: place,
        };
        let wanted = || open.pages.within(Pages::covering(0, found.version.size));
        let is_current = open.file.version.is_none_or(|it| it.matches(found.version));
        if !is_current || wanted().next().is_none() {
            return Some(found);
        }
        let file = self.open_file(&resolved, &open.file.path, is_stacked)?;
        found.missing = wanted().flat_map(|run| file.missing(run)).collect();
        if let Some((first, last)) = found.missing.first().zip(found.missing.last()) {
            if open.with_extents {
                found.extents = extents::of(&file, Pages::new(first.start, last.end));
            }
            file.forgo_readahead();
            found.handle = self.keeps_files.then(|| Arc::new(file));
        }
        Some(found)
    }

    /// Also says whether the caller has an owner's rights to it.
    fn open_resolved(
        &self,
        resolved: &Resolved,
        path: &Name,
        kind: FileType,
    ) -> Option<(OwnedFd, bool)> {
        match &self.access {
            Access::Root(root, _) => root.reopen(resolved, path.as_bytes(), kind),
            _ => Some((resolved.reopen(kind)?, true)),
        }
    }

    fn open_file(&self, resolved: &Resolved, path: &Name, is_stacked: bool) -> Option<CachedFile> {
        let (fd, is_own) = self.open_resolved(resolved, path, FileType::RegularFile)?;
        let mut file = CachedFile::new(fd, is_stacked);
        file.hides_residency = !is_own;
        Some(file)
    }

    fn reopen(&mut self, part: &Part<Handle>) -> Option<Handle> {
        if part.handle.is_some() {
            return part.handle.clone();
        }
        let file = File::unversioned(part.path.clone());
        let resolved = self.resolve(&file, part.view, &mut || true).ok()?;
        let target = self.target(resolved)?;
        (target.resolved.identity() == part.identity).then_some(())?;
        let file = self.open_file(&target.resolved, &part.path, target.is_stacked)?;
        file.forgo_readahead();
        Some(Arc::new(file))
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

    fn act_for(&mut self, user: User) -> Result<(), Errno> {
        let mounter = match self.access {
            Access::Device(id) if !self.keeps_files => {
                (self.snapshot.get().mounts.of(id)).find_map(|it| it.mounter)
            }
            _ => None,
        };
        self.rights
            .take(user, mounter)
            .then_some(())
            .ok_or(Errno::PERM)
    }

    fn reads_synchronously(&self) -> bool {
        let (Access::Device(id) | Access::Root(_, id)) = self.access else {
            return false;
        };
        (self.snapshot.get().mounts.of(id)).any(Mount::reads_synchronously)
    }

    /// The bytes between two parts belong to other files, so they are read from the volume.
    fn gap(&mut self, start: u64, end: u64) -> Option<(Handle, Pages)> {
        (start < end && (start | end).is_multiple_of(PAGE_BYTES)).then_some(())?;
        Some((self.volume()?, Pages::covering(start, end - start)))
    }

    fn find_volume(&self) -> Option<Volume> {
        match self.access {
            Access::Device(id) => Volume::of(self.snapshot.get().mounts.of(id)),
            Access::Peer(..) | Access::Root(..) => None,
        }
    }

    fn volume(&mut self) -> Option<Handle> {
        self.act_for(User::default()).ok()?;
        if self.volume.is_none() {
            self.volume = Some(self.find_volume().and_then(|it| it.open()).map(Arc::new));
        }
        self.volume.clone()?
    }

    fn opener(&mut self) -> Option<&Opener> {
        self.act_for(User::default()).ok()?;
        if self.opener.is_none() {
            self.opener = Some(self.find_volume().as_ref().and_then(Opener::new));
        }
        self.opener.as_ref()?.as_ref()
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
