//! The table's stored form: a header, then a body in postcard's encoding.
//!
//! In version 1 that is the [`Table`] itself, and in version 2 it has shared [`segments`]. Its
//! [`Provenance`] may follow, which readers that do not know of it ignore.
//!
//! Postcard stores no field names, so any change to the table's types needs a new version, and a
//! migration here from the old one.

mod segments;

use std::io;
use std::path::{Path, PathBuf};

use engine::Name;
use engine::learn::evidence::{Adopted, HostId};
use engine::table::{FileId, Step, Table};
use serde::{Deserialize, Serialize};

pub(crate) use self::segments::Body;
use crate::frame::{Fault, Format, HEADER_BYTES};

/// What every table begins with.
pub const MARK: &[u8; 8] = b"FFTABLE\n";
pub(crate) const FORMAT: Format = Format {
    mark: MARK,
    version: 2,
    with_evidence: Some(3),
    max_bytes: MAX_BYTES,
};

/// The largest table that is read or written.
pub const MAX_BYTES: u64 = 256 << 20;

/// Whose files a table names.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Origin {
    Host(HostId),
    /// Nothing says which of them has used which name.
    SeveralHosts,
    Unknown,
}

impl Origin {
    pub fn host(name: &str) -> Self {
        Self::Host(HostId::of(name.as_bytes()))
    }
}

/// What `merge` needs to know of a table to count the hosts of its names.
#[derive(Clone, Debug, PartialEq)]
pub struct Provenance {
    pub origin: Origin,
    pub adopted: Adopted,
}

impl From<Origin> for Provenance {
    fn from(origin: Origin) -> Self {
        let adopted = Adopted::default();
        Self { origin, adopted }
    }
}

impl Provenance {
    /// `bytes` follow the body of `table`: the origin, and then the positions of the adopted names.
    fn decode(table: &Table, bytes: &[u8]) -> Self {
        let (origin, rest) = postcard::take_from_bytes(bytes).unwrap_or((Origin::Unknown, &[]));
        let adopted = match (postcard::from_bytes::<Vec<FileId>>(rest), origin) {
            (Ok(positions), _) => Adopted::from_positions(table, &positions),
            (Err(_), Origin::Host(_)) => Adopted::inferred_from(table),
            (Err(_), _) => Adopted::default(),
        };
        Self { origin, adopted }
    }
}

/// Why some bytes are not a table.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Problem {
    #[error("it is not a forefetch table; make one with `forefetch train`")]
    Foreign,
    #[error("it has format version {0}, and this forefetch reads up to {newest}; upgrade it", newest = FORMAT.newest())]
    Newer(u32),
    #[error("it is truncated; copy it again, or train a new one")]
    Truncated,
    #[error("it is damaged ({0}); copy it again, or train a new one")]
    Damaged(&'static str),
    #[error("it is over the limit of {} MiB; train on fewer traces", MAX_BYTES >> 20)]
    TooLarge,
}

impl From<Fault> for Problem {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Foreign => Self::Foreign,
            Fault::Newer(version) => Self::Newer(version),
            Fault::Truncated => Self::Truncated,
            Fault::Damaged(how) => Self::Damaged(how),
            Fault::TooLarge => Self::TooLarge,
        }
    }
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
    Ok(load_with_provenance(path)?.0)
}

pub fn load_with_provenance(path: &Path) -> Result<(Table, Provenance), Error> {
    let unreadable = |cause| Error::Read {
        path: path.into(),
        cause,
    };
    let invalid = |problem| Error::Invalid {
        path: path.into(),
        problem,
    };
    let file = std::fs::File::open(path).map_err(unreadable)?;
    let bytes = FORMAT.read(file).map_err(unreadable)?;
    decode_with_provenance(&bytes).map_err(|fault| invalid(fault.into()))
}

/// Replaces `path` atomically with a file that only its owner can read.
pub fn save(table: &Table, path: &Path) -> Result<(), Error> {
    save_of(table, &Origin::Unknown.into(), path)
}

/// The same, with a note for `merge` of whose table it is.
pub fn save_of(table: &Table, provenance: &Provenance, path: &Path) -> Result<(), Error> {
    let bytes = encode_of(table, provenance);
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
    encode_of(table, &Origin::Unknown.into())
}

pub(crate) fn encode_of(table: &Table, provenance: &Provenance) -> Vec<u8> {
    let (body, header) = (Body::of(table), vec![0; HEADER_BYTES]);
    let adopted = provenance.adopted.positions_in(table);
    let bytes = match provenance.origin {
        Origin::Unknown => postcard::to_extend(&body, header),
        known => postcard::to_extend(&(body, known, adopted), header),
    };
    FORMAT.seal(bytes.expect("every sequence in a table knows its length"))
}

/// Decodes and checks the stored form.
pub fn decode(bytes: &[u8]) -> Result<Table, Problem> {
    Ok(decode_with_provenance(bytes)?.0)
}

pub(crate) fn decode_with_provenance(bytes: &[u8]) -> Result<(Table, Provenance), Fault> {
    let body = FORMAT.body(bytes)?;
    let decoded = match FORMAT.version_of(bytes) {
        1 => postcard::take_from_bytes(body).ok(),
        _ => (postcard::take_from_bytes(body).ok())
            .and_then(|(body, rest)| Some((Body::into_table(body)?, rest))),
    };
    let (table, rest) = decoded.ok_or(Fault::Damaged("undecodable content"))?;
    check(&table)?;
    let provenance = Provenance::decode(&table, rest);
    Ok((table, provenance))
}

/// Establishes what the users of a table index and divide by without looking.
pub(crate) fn check(table: &Table) -> Result<(), Fault> {
    let require = |holds: bool, fault| holds.then_some(()).ok_or(Fault::Damaged(fault));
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
