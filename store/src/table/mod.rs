//! The table's stored form: a header, then the [`Table`] in postcard's encoding.
//!
//! The header is an 8-byte mark, then the format version, the body's length and the body's
//! CRC-32, each a little-endian `u32`. Postcard stores no field names, so any change to the
//! table's types needs a new version, and a migration here from the old one.

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use engine::Name;
use engine::table::{FileId, Step, Table};

const MARK: &[u8; 8] = b"FFTABLE\n";
const VERSION: u32 = 1;
const HEADER_BYTES: usize = MARK.len() + 12;

/// The largest table that is read or written.
pub const MAX_BYTES: u64 = 256 << 20;

/// Why some bytes are not a table.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Problem {
    #[error("it is not a forefetch table; make one with `forefetch train`")]
    Foreign,
    #[error("it has format version {0}, and this forefetch reads up to {VERSION}; upgrade it")]
    Newer(u32),
    #[error("it is truncated; copy it again, or train a new one")]
    Truncated,
    #[error("it is damaged ({0}); copy it again, or train a new one")]
    Damaged(&'static str),
    #[error("it is over the limit of {} MiB; train on fewer traces", MAX_BYTES >> 20)]
    TooLarge,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read the table {}: {cause}; check the path, or make a table with `forefetch train`", Name::from(path.as_path()))]
    Read { path: PathBuf, cause: io::Error },
    #[error("cannot write the table {}: {cause}; name a file in a folder that you can write to", Name::from(path.as_path()))]
    Write { path: PathBuf, cause: io::Error },
    #[error("cannot use the table {}: {problem}", Name::from(path.as_path()))]
    Invalid { path: PathBuf, problem: Problem },
}

/// Reads and checks the table at `path`.
pub fn load(path: &Path) -> Result<Table, Error> {
    let unreadable = |cause| Error::Read {
        path: path.into(),
        cause,
    };
    let invalid = |problem| Error::Invalid {
        path: path.into(),
        problem,
    };
    let mut file = std::fs::File::open(path).map_err(unreadable)?;
    // The header comes first, so that a huge foreign file is refused without being read.
    let mut bytes = Vec::new();
    let mut header = file.by_ref().take(HEADER_BYTES as u64);
    header.read_to_end(&mut bytes).map_err(unreadable)?;
    let (length, _) = parse_header(&bytes).map_err(invalid)?;
    bytes.reserve_exact(length + 1);
    file.take(length as u64 + 1)
        .read_to_end(&mut bytes)
        .map_err(unreadable)?;
    decode(&bytes).map_err(invalid)
}

/// Replaces `path` atomically with a file that only its owner can read.
pub fn save(table: &Table, path: &Path) -> Result<(), Error> {
    let bytes = encode(table);
    if bytes.len() as u64 > MAX_BYTES {
        return Err(Error::Invalid {
            path: path.into(),
            problem: Problem::TooLarge,
        });
    }
    crate::atomic::write(path, &bytes, 0o600).map_err(|cause| Error::Write {
        path: path.into(),
        cause,
    })
}

/// The stored form.
pub fn encode(table: &Table) -> Vec<u8> {
    let mut bytes = postcard::to_extend(table, vec![0; HEADER_BYTES])
        .expect("every sequence in a table knows its length");
    let (header, body) = bytes.split_at_mut(HEADER_BYTES);
    let length = u32::try_from(body.len()).unwrap_or(u32::MAX);
    let fields = [VERSION, length, crc32fast::hash(body)].map(u32::to_le_bytes);
    header.copy_from_slice(&[MARK, fields.as_flattened()].concat());
    bytes
}

/// Decodes and checks the stored form.
pub fn decode(bytes: &[u8]) -> Result<Table, Problem> {
    let (length, checksum) = parse_header(bytes)?;
    let body = &bytes[HEADER_BYTES..];
    if body.len() < length {
        return Err(Problem::Truncated);
    }
    if body.len() > length || crc32fast::hash(body) != checksum {
        return Err(Problem::Damaged("wrong checksum"));
    }
    let table = postcard::from_bytes(body).map_err(|_| Problem::Damaged("undecodable content"))?;
    check(&table)?;
    Ok(table)
}

/// The body's length and checksum.
fn parse_header(bytes: &[u8]) -> Result<(usize, u32), Problem> {
    let Some(rest) = bytes.strip_prefix(MARK) else {
        let cut_short = !bytes.is_empty() && MARK.starts_with(bytes);
        return Err(if cut_short {
            Problem::Truncated
        } else {
            Problem::Foreign
        });
    };
    let Some(fields) = rest.as_chunks::<4>().0.first_chunk::<3>() else {
        return Err(Problem::Truncated);
    };
    match fields.map(u32::from_le_bytes) {
        [0, ..] => Err(Problem::Damaged("no format version")),
        [version, ..] if version > VERSION => Err(Problem::Newer(version)),
        [_, length, _] if u64::from(length) > MAX_BYTES => Err(Problem::TooLarge),
        [_, length, checksum] => Ok((length as usize, checksum)),
    }
}

/// Establishes what the users of a table index and divide by without looking.
fn check(table: &Table) -> Result<(), Problem> {
    let require = |holds: bool, fault| holds.then_some(()).ok_or(Problem::Damaged(fault));
    let known = |id: &FileId| id.index() < table.files.len();
    let listed = |ids: &[FileId]| !ids.is_empty() && ids.iter().all(known);
    let chance = |probability: f32| (0.0..=1.0).contains(&probability);
    let sound = |step: &Step| {
        let forwards = step.action.runs().iter().all(|run| !run.is_empty());
        forwards && known(&step.file) && chance(step.probability)
    };
    require(table.steps().all(sound), "an impossible step")?;
    require(
        table.rules.iter().all(|rule| listed(&rule.context)),
        "an impossible rule",
    )?;
    for episode in &table.episodes {
        require(
            listed(&episode.triggers) && !episode.variants.is_empty(),
            "an impossible episode",
        )?;
        for variant in &episode.variants {
            require(
                variant.weight.is_normal() && variant.weight > 0.0,
                "an impossible weight",
            )?;
            for follower in &variant.followers {
                let next = table.episodes.get(follower.episode as usize);
                let exists =
                    next.is_some_and(|next| (follower.variant as usize) < next.variants.len());
                require(
                    exists && chance(follower.probability),
                    "an impossible follower",
                )?;
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests;
