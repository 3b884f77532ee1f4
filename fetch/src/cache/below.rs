//! The layer below a file system: its block device, or the backing file of its loop device.

use std::os::fd::AsFd;
use std::path::Path;
use std::time::{Duration, Instant};

use engine::layout::Layer;
use engine::schedule::{BlockRead, DeviceId, Extent};
use engine::{Name, PageSet, Pages};
use rustix::fs::{CWD, FileType, Mode, ResolveFlags};

use super::file::CachedFile;
use super::inode_tables::InodeTables;
use super::open::{HANDLE, Resolved};
use super::volume::Volume;
use super::walk;
use crate::device::Snapshot;
use crate::mounts::Mount;
use crate::sysfs::attribute;

/// Where ext4's superblock has the UUID.
const EXT_UUID_AT: u64 = 1024 + 0x68;

/// Open for reading.
pub struct Below {
    pub layer: Layer,
    pub file: CachedFile,
    /// The longest request, in pages.
    largest: u32,
}

impl Below {
    /// That of the mounted `device`, if its blocks can be fetched ahead.
    pub fn of(snapshot: &Snapshot, device: DeviceId) -> Option<Self> {
        let mount = snapshot.mounts.of(device).next()?;
        let (file, holder) = match Volume::of([mount].into_iter()) {
            Some(volume) => (volume.open()?, mount),
            None => {
                let path = backing_file(mount)?;
                (
                    open_image(&path)?,
                    snapshot.mounts.holding(path.as_bytes())?,
                )
            }
        };
        let field = |at| {
            let mut bytes = [0; 16];
            (rustix::io::pread(&file, &mut bytes, at) == Ok(16)).then(|| u128::from_le_bytes(bytes))
        };
        let layer = match mount.is_ext() {
            true => Layer::Device(field(EXT_UUID_AT)?),
            // SquashFS has no UUID. These are its time and count of inodes, its root and its size.
            false => Layer::ImageFile(field(0)? ^ field(32)?),
        };
        Some(Self {
            layer,
            largest: snapshot.device(holder)?.largest,
            file,
        })
    }

    /// Tells at which byte of an ext4 device an inode lies.
    pub fn into_inode_finder(self) -> Option<impl Fn(u32) -> Option<u64>> {
        let tables = InodeTables::of(self.file)?;
        Some(move |inode| tables.position(inode))
    }

    /// The first extents that hold `pages` of a file or folder.
    pub fn extents(file: impl AsFd, pages: Pages) -> Vec<Extent> {
        super::extents::of(file, pages)
    }

    /// Returns [what it has done](engine::schedule::BlocksRead). `will_block` is called once the
    /// blocks are on their way.
    pub(crate) fn prefetch(
        &self,
        read: BlockRead,
        will_block: &dyn Fn(),
    ) -> (Vec<(Name, Pages)>, Option<Duration>) {
        let is_image = matches!(self.layer, Layer::ImageFile(_));
        let (mut seen, mut absent) = (PageSet::default(), Vec::new());
        for (path, runs) in read.blocks {
            let new = runs.iter().flat_map(|&run| seen.missing(run));
            let new: PageSet = new.collect();
            // An image's data is needed after the look-up too, and the opens run ahead of it.
            if !new.is_empty() && (is_image || !walk::is_cached(&path)) {
                let missing = new.runs().iter().flat_map(|&run| self.file.missing(run));
                absent.extend(missing.map(|run| (path.clone(), run)));
                seen.extend(runs);
            }
        }
        let mut requests = join(absent, read.widest_gap, self.largest);
        let start = |(_, pages): &(Name, Pages)| self.file.prefetch(*pages);
        let began = Instant::now();
        // Look-ups would otherwise ask for the same blocks one by one.
        requests.iter().for_each(start);
        will_block();
        read.touches.iter().for_each(start);
        // Data would fill the device's queue, so the next command waits for it.
        let ends = requests.first().zip(requests.last()).filter(|_| is_image);
        let latency = ends.map(|((_, first), (_, last))| {
            self.file.wait(*first);
            let latency = began.elapsed();
            self.file.wait(*last);
            latency
        });
        requests.extend(read.touches);
        (requests, latency)
    }
}

/// The image that `mount` reads through the page cache, if it is a whole loop device with SquashFS.
fn backing_file(mount: &Mount) -> Option<Name> {
    (mount.kind == "squashfs").then_some(())?;
    let folder = Path::new("/sys/dev/block").join(mount.number() + "/loop");
    let is_zero = |name| attribute(&folder, name).is_some_and(|it| it == "0");
    (is_zero("dio") && is_zero("offset")).then_some(())?;
    Some(Name::new(attribute(&folder, "backing_file")?.as_bytes()))
}

fn open_image(path: &Name) -> Option<CachedFile> {
    let rules = ResolveFlags::NO_SYMLINKS;
    let handle = rustix::fs::openat2(CWD, path.as_path(), HANDLE, Mode::empty(), rules).ok()?;
    let found = Resolved::new(handle).ok().filter(|it| !it.is_pseudo())?;
    let file = CachedFile::new(found.reopen(FileType::RegularFile)?, found.is_on_overlay());
    file.forgo_readahead();
    Some(file)
}

/// Makes requests of up to `largest` pages out of `runs`. Both are in order of need.
fn join(runs: Vec<(Name, Pages)>, widest_gap: u32, largest: u32) -> Vec<(Name, Pages)> {
    let mut parts: Vec<(Pages, usize)> = (runs.iter().enumerate())
        .flat_map(|(rank, (_, run))| run.chunks(largest).map(move |part| (part, rank)))
        .collect();
    parts.sort_unstable();
    parts.dedup_by(|(next, its_rank), (request, rank)| {
        let joins = next.start.saturating_sub(request.end) <= widest_gap
            && next.end - request.start <= largest;
        if joins {
            (request.end, *rank) = (next.end.max(request.end), *its_rank.min(rank));
        }
        joins
    });
    parts.sort_by_key(|&(_, rank)| rank);
    let named = |(pages, rank): (Pages, usize)| (runs[rank].0.clone(), pages);
    parts.into_iter().map(named).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neighbours_make_one_request_when_the_first_of_them_is_needed() {
        let runs = |all: &[(&str, u32, u32)]| -> Vec<(Name, Pages)> {
            let run =
                |&(name, start, end): &(&str, u32, u32)| (name.into(), Pages::new(start, end));
            all.iter().map(run).collect()
        };
        let wanted = runs(&[
            ("a", 100, 101),
            ("b", 0, 20),
            ("c", 95, 97),
            ("d", 105, 106),
        ]);
        let requests = runs(&[("a", 95, 101), ("b", 0, 16), ("b", 16, 20), ("d", 105, 106)]);
        assert_eq!(join(wanted, 3, 16), requests);
    }
}
