//! Tables and packs as `merge` reads and writes them.
//!
//! A merged file is an ordinary one of its format's newest version, followed by its evidence under a
//! header of its own. Only a further merge reads that.

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use engine::Name;
use engine::learn::evidence::{Evidence, Stored};
use engine::table::Table;

use crate::frame::{Fault, Format, HEADER_BYTES};
use crate::table::{self, Body, Origin, Provenance};
use crate::{atomic, pack};

const EVIDENCE: Format = Format {
    mark: b"FFEVIDE\n",
    version: 1,
    with_evidence: None,
    max_bytes: 1 << 30,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Table,
    Pack,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Table => "table",
            Self::Pack => "pack",
        }
    }

    fn format(self) -> &'static Format {
        match self {
            Self::Table => &table::FORMAT,
            Self::Pack => &pack::FORMAT,
        }
    }

    /// Whether `table` is within the limits of this kind of file.
    pub fn holds(self, table: &Table) -> bool {
        match self {
            Self::Table => table::encode(table).len() as u64 <= table::MAX_BYTES,
            Self::Pack => pack::decode(&pack::encode(table)).is_ok(),
        }
    }

    fn explain(self, fault: Fault) -> String {
        match (fault, self) {
            (Fault::Foreign, _) => "it is neither a table nor a pack; make one with `forefetch train` or `forefetch pack`".into(),
            (fault, Self::Table) => table::Problem::from(fault).to_string(),
            (fault, Self::Pack) => pack::Problem(fault).to_string(),
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read {}: {cause}", Name::from(path.as_path()))]
    Read { path: PathBuf, cause: io::Error },
    #[error("cannot write {}: {cause}", Name::from(path.as_path()))]
    Write { path: PathBuf, cause: io::Error },
    #[error("cannot use {}: {problem}", Name::from(path.as_path()))]
    Invalid { path: PathBuf, problem: String },
}

pub enum Content {
    Plain(Table, Provenance),
    Merged(Evidence),
}

/// Reads a table or a pack, without any evidence.
pub fn load_table(path: &Path) -> Result<Table, Error> {
    let (kind, bytes) = read(path, false)?;
    let plain = plain(kind, &bytes).map_err(|fault| invalid(path, kind, fault))?;
    Ok(plain.0)
}

/// Reads a table or a pack, or its evidence if it has any.
pub fn load(path: &Path) -> Result<(Kind, Content), Error> {
    let (kind, bytes) = read(path, true)?;
    let content = decode(kind, &bytes).map_err(|fault| invalid(path, kind, fault))?;
    Ok((kind, content))
}

/// Replaces `path` atomically with a file of permission bits `mode`, and returns its size.
pub fn save(
    kind: Kind,
    table: &Table,
    evidence: Option<&Evidence>,
    path: &Path,
    mode: u32,
) -> Result<u64, Error> {
    let mut bytes = match kind {
        Kind::Table => table::encode_of(table, &Origin::SeveralHosts.into()),
        Kind::Pack => pack::encode(table),
    };
    if let Some(evidence) = evidence {
        let Stored { samples, index } = evidence.to_stored();
        let body = postcard::to_extend(&(Body::of(&samples), index), vec![0; HEADER_BYTES]);
        kind.format().announce_evidence(&mut bytes);
        bytes.extend(EVIDENCE.seal(body.expect("every sequence knows its length")));
    }
    atomic::write(path, &bytes, mode).map_err(|cause| Error::Write {
        path: path.into(),
        cause,
    })?;
    Ok(bytes.len() as u64)
}

fn read(path: &Path, with_evidence: bool) -> Result<(Kind, Vec<u8>), Error> {
    let kind = match pack::is_pack(path) {
        true => Kind::Pack,
        false => Kind::Table,
    };
    let read = |mut file: std::fs::File| {
        let mut bytes = kind.format().read(&mut file)?;
        if with_evidence && kind.format().evidence(&bytes).is_some() {
            file.take(HEADER_BYTES as u64 + EVIDENCE.max_bytes)
                .read_to_end(&mut bytes)?;
        }
        Ok((kind, bytes))
    };
    pack::open(path)
        .and_then(read)
        .map_err(|cause| Error::Read {
            path: path.into(),
            cause,
        })
}

fn invalid(path: &Path, kind: Kind, fault: Fault) -> Error {
    Error::Invalid {
        path: path.into(),
        problem: kind.explain(fault),
    }
}

fn plain(kind: Kind, bytes: &[u8]) -> Result<(Table, Provenance), Fault> {
    match kind {
        Kind::Table => table::decode_with_provenance(bytes),
        Kind::Pack => Ok((
            pack::decode(bytes).map_err(|it| it.0)?,
            Origin::Unknown.into(),
        )),
    }
}

fn decode(kind: Kind, bytes: &[u8]) -> Result<Content, Fault> {
    let Some(evidence) = kind.format().evidence(bytes) else {
        return plain(kind, bytes).map(|(table, provenance)| Content::Plain(table, provenance));
    };
    let body = EVIDENCE.body(evidence).map_err(|fault| match fault {
        Fault::Foreign if evidence.is_empty() => Fault::Truncated,
        Fault::Truncated => Fault::Truncated,
        _ => UNDECODABLE,
    })?;
    let (samples, index): (Body, _) = postcard::from_bytes(body).or(Err(UNDECODABLE))?;
    let samples = samples.into_table().ok_or(UNDECODABLE)?;
    table::check(&samples)?;
    let evidence = Evidence::from_stored(Stored { samples, index });
    evidence.map(Content::Merged).ok_or(UNDECODABLE)
}

const UNDECODABLE: Fault = Fault::Damaged("undecodable evidence");
