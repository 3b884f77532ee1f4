//! What can go wrong with a trace.

use std::path::{Path, PathBuf};
use std::{fmt, io};

use engine::Name;
use parquet::errors::ParquetError;

/// Why one file cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum Problem {
    #[error("{0}")]
    Io(io::Error),
    #[error("it is not a trace; `forefetch import` converts other formats")]
    NotParquet,
    #[error("it is cut short; copy or record it again")]
    Truncated,
    #[error("it is damaged ({0}); copy or record it again")]
    Corrupt(String),
    #[error("it is not a forefetch trace: it has no column `{0}`")]
    Column(&'static str),
    #[error("its column `{0}` has the type {1}; write it again as {2}")]
    Type(&'static str, String, &'static str),
    #[error("it is compressed with LZO; write it again with another codec, such as zstd")]
    Lzo,
    #[error("it has format version {0}, which needs a newer forefetch")]
    Version(String),
    #[error("it has a row group of {0} rows; write it again with at most 16 million in each")]
    Oversized(i64),
    #[error("it was replaced while it was being read; try again")]
    Replaced,
}

impl From<io::Error> for Problem {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

impl From<ParquetError> for Problem {
    fn from(error: ParquetError) -> Self {
        Self::Corrupt(error.to_string())
    }
}

/// A segment that was skipped.
#[derive(Debug)]
pub struct Damaged {
    pub path: PathBuf,
    pub problem: Problem,
}

impl fmt::Display for Damaged {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "skipped {}: {}", shown(&self.path), self.problem)
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read the trace {}: {problem}{}", shown(path), remedy(problem))]
    Read { path: PathBuf, problem: Problem },
    #[error(
        "the trace {} is empty; make one with `forefetch record` or `forefetch import`",
        shown(.0)
    )]
    Empty(PathBuf),
    #[error("cannot write to the trace {}: {cause}", shown(path))]
    Write { path: PathBuf, cause: io::Error },
    #[error("another forefetch is writing to {}; stop it or choose another folder", shown(.0))]
    Busy(PathBuf),
}

impl Error {
    pub(super) fn read(path: &Path, problem: impl Into<Problem>) -> Self {
        Self::Read {
            path: path.to_owned(),
            problem: problem.into(),
        }
    }

    pub(super) fn write(path: &Path, cause: io::Error) -> Self {
        Self::Write {
            path: path.to_owned(),
            cause,
        }
    }
}

fn shown(path: &Path) -> Name {
    path.into()
}

fn remedy(problem: &Problem) -> &'static str {
    match problem {
        Problem::Io(error) if error.kind() == io::ErrorKind::PermissionDenied => {
            "; only its owner can read a trace, so try sudo"
        }
        Problem::Io(error) if error.kind() == io::ErrorKind::NotFound => {
            "; name a folder made by `forefetch record` or `forefetch import`"
        }
        _ => "",
    }
}

/// Finds the system's own error, so that a full disk is reported as one.
pub(super) fn as_io(error: ParquetError) -> io::Error {
    match error {
        ParquetError::External(inner) => inner.downcast().map_or_else(io::Error::other, |io| *io),
        other => io::Error::other(other),
    }
}
