//! The stored form of a [pack](engine::pack): a header as a table has it, then the body.
//!
//! A pack comes from anywhere, so reading one takes bounded time and memory whatever it holds.

mod body;
mod root;
#[cfg(test)]
mod tests;

use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::{fmt, fs};

use engine::Name;
use engine::table::Table;
use rustix::fs::{Advice, Mode, OFlags};

pub use self::root::{finder, open_in_root};
use crate::frame::{Fault, Format, HEADER_BYTES};

/// What every pack begins with.
pub const MARK: &[u8; 8] = b"FFPACK\r\n";
pub(crate) const FORMAT: Format = Format {
    mark: MARK,
    version: 1,
    with_evidence: Some(2),
    max_bytes: 16 << 20,
};

/// Why some bytes are not a pack.
#[derive(Debug, PartialEq)]
pub struct Problem(pub(crate) Fault);

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Fault::Foreign => write!(f, "it is not a pack; make one with `forefetch pack`"),
            Fault::Newer(version) => write!(
                f,
                "it has format version {version}, and this forefetch reads up to {}; upgrade it",
                FORMAT.newest()
            ),
            Fault::Truncated => write!(f, "it is truncated; copy it again"),
            Fault::Damaged(how) => write!(f, "it is damaged ({how}); copy it again"),
            Fault::TooLarge => write!(
                f,
                "it is over the limit of {} MiB or {} entries; pack fewer traces",
                FORMAT.max_bytes >> 20,
                body::MAX_ENTRIES
            ),
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read the pack {}: {cause}", Name::from(path.as_path()))]
    Read { path: PathBuf, cause: io::Error },
    #[error("cannot write the pack {}: {cause}; name a file in a folder that you can write to", Name::from(path.as_path()))]
    Write { path: PathBuf, cause: io::Error },
    #[error("cannot use the pack {}: {problem}", Name::from(path.as_path()))]
    Invalid { path: PathBuf, problem: Problem },
}

/// Whether `path` is a file that begins like a pack.
pub fn is_pack(path: &Path) -> bool {
    let mut mark = [0; 8];
    open(path).is_ok_and(|file| file.read_exact_at(&mut mark, 0).is_ok()) && mark == *FORMAT.mark
}

/// Reads and checks the pack at `path`.
pub fn load(path: &Path) -> Result<Table, Error> {
    let read = |file: fs::File| {
        // One request in place of the kernel's growing windows.
        let _ = rustix::fs::fadvise(&file, 0, FORMAT.max_bytes.try_into().ok(), Advice::WillNeed);
        FORMAT.read(file)
    };
    let bytes = open(path).and_then(read).map_err(|cause| Error::Read {
        path: path.into(),
        cause,
    })?;
    decode(&bytes).map_err(|problem| Error::Invalid {
        path: path.into(),
        problem,
    })
}

/// Replaces `path` atomically with a file that everyone can read, and returns its size.
pub fn save(pack: &Table, path: &Path) -> Result<u64, Error> {
    let bytes = encode(pack);
    decode(&bytes).map_err(|problem| Error::Invalid {
        path: path.into(),
        problem,
    })?;
    crate::atomic::write(path, &bytes, 0o644).map_err(|cause| Error::Write {
        path: path.into(),
        cause,
    })?;
    Ok(bytes.len() as u64)
}

/// The stored form. It has no place for times of day, inode numbers, rules or followers.
pub fn encode(pack: &Table) -> Vec<u8> {
    FORMAT.seal(body::write(pack, vec![0; HEADER_BYTES]))
}

/// Tells one pack from another, whatever its file is called.
pub fn checksum(pack: &Table) -> u32 {
    crc32fast::hash(&body::write(pack, Vec::new()))
}

/// Decodes and checks the stored form.
pub fn decode(bytes: &[u8]) -> Result<Table, Problem> {
    let pack = FORMAT.body(bytes).and_then(body::read).map_err(Problem)?;
    crate::table::check(&pack).map_err(Problem)?;
    Ok(pack)
}

/// Opening a FIFO would wait for a writer, and opening a device may act on it.
pub(crate) fn open(path: &Path) -> io::Result<fs::File> {
    if !path.metadata()?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
    Ok(rustix::fs::open(path, flags, Mode::empty())?.into())
}
