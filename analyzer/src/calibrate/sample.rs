//! Finds something to read: large files without holes, or else the device itself.
//!
//! Files come first because a thin volume or an SSD answers for unused space without reading it.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

use super::error::{Error, LEAST_BYTES};
use super::place::{Place, is_block_device, mount_of};

/// Every piece is a multiple of this, and no read is longer.
pub(super) const GRAIN: u64 = 1 << 20;
const ENOUGH_BYTES: u64 = 1 << 30;
const MOST_FILES: usize = 256;
const LONGEST_SEARCH: Duration = Duration::from_secs(3);

/// Files that are open for direct reads, laid end to end.
#[derive(Default)]
pub(super) struct Sample {
    /// Each with the position at which it starts.
    pieces: Vec<(u64, File)>,
    pub bytes: u64,
    refused_direct: bool,
}

impl Sample {
    /// The file that holds `position`, and the offset there.
    pub fn locate(&self, position: u64) -> (&File, u64) {
        let after = self.pieces.partition_point(|piece| piece.0 <= position);
        let (start, file) = &self.pieces[after - 1];
        (file, position - start)
    }

    fn add(&mut self, path: &Path) -> io::Result<()> {
        // If a FIFO has taken the file's place, opening it must not wait.
        let flags = OFlags::RDONLY | OFlags::DIRECT | OFlags::CLOEXEC | OFlags::NONBLOCK;
        let open = |flags| rustix::fs::open(path, flags, Mode::empty());
        let opened = open(flags | OFlags::NOATIME).or_else(|_| open(flags));
        self.refused_direct |= matches!(opened, Err(Errno::INVAL));
        let mut file = File::from(opened?);
        // Space that was reserved and never written counts as a hole too.
        let bytes = match rustix::fs::seek(&file, rustix::fs::SeekFrom::Hole(0)) {
            Ok(hole) => hole,
            Err(_) => file.seek(SeekFrom::End(0))?,
        };
        if bytes >= GRAIN {
            self.pieces.push((self.bytes, file));
            self.bytes += bytes / GRAIN * GRAIN;
        }
        Ok(())
    }

    /// Breadth first, without leaving the mount. What cannot be read is passed over.
    fn search(&mut self, root: &Path) {
        let (mount, started) = (mount_of(root), Instant::now());
        let mut paths = VecDeque::from([root.to_owned()]);
        while let Some(path) = paths.pop_front()
            && self.bytes < ENOUGH_BYTES
            && self.pieces.len() < MOST_FILES
            && started.elapsed() < LONGEST_SEARCH
        {
            let Ok(metadata) = path.symlink_metadata() else {
                continue;
            };
            if metadata.is_dir() && mount_of(&path) == mount {
                let entries = fs::read_dir(&path).into_iter().flatten().flatten();
                paths.extend(entries.map(|entry| entry.path()));
            } else if metadata.is_file() && metadata.size() >= GRAIN && mount_of(&path) == mount {
                let _unreadable = self.add(&path);
            }
        }
    }
}

pub(super) fn find(place: &Place) -> Result<Sample, Error> {
    let name = || place.path.as_path().into();
    let mut sample = Sample::default();
    if is_block_device(&place.path) {
        (sample.add(&place.path)).map_err(|error| Error::Path(name(), error))?;
    } else {
        sample.search(&place.path);
    }
    if sample.bytes < LEAST_BYTES
        && let Some(node) = &place.node
    {
        let _not_root = sample.add(node);
    }
    match sample.bytes >= LEAST_BYTES {
        true => Ok(sample),
        false if sample.refused_direct => Err(Error::NotDirect(name())),
        false => Err(Error::TooLittle(name())),
    }
}
