//! Why an import failed.

use std::io;

use engine::Name;

use super::Format;

pub(super) const MAX_LINE_BYTES: usize = 4 << 20;
pub(super) const MAX_PATH_BYTES: usize = 64 << 10;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read {input}: {cause}")]
    Read { input: Name, cause: io::Error },
    #[error("{input}, line {line}: {problem}")]
    Line {
        input: Name,
        line: u64,
        problem: Problem,
    },
    #[error("{input} {why}")]
    Foreign { input: Name, why: &'static str },
    #[error(
        "{input} is in the format {found}, but earlier input is {earlier}; import them one by one, or give --format"
    )]
    Mixed {
        input: Name,
        found: Format,
        earlier: Format,
    },
    #[error("nothing to import: {0}")]
    Nothing(String),
    #[error("{0} exists already; remove it, or give another -o or --host")]
    Exists(Name),
    #[error("cannot write the trace {output}: {cause}")]
    Write { output: Name, cause: io::Error },
    #[error("cannot use a scratch file beside the trace: {0}; is the disk full?")]
    Scratch(io::Error),
    #[error(transparent)]
    Store(#[from] store::trace::Error),
}

/// What is wrong with one line.
#[derive(Debug, thiserror::Error)]
pub enum Problem {
    #[error("it is longer than the limit of {} MiB; with strace, give a smaller -s", MAX_LINE_BYTES >> 20)]
    LongLine,
    #[error("the path is longer than the limit of {} KiB; is there one path a line?", MAX_PATH_BYTES >> 10)]
    LongPath,
    #[error("the path holds a NUL byte; is this a text file?")]
    Nul,
    #[error("no header with a column named `path` up to here; name the column of file names so")]
    NoHeader,
    #[error("the column `{0}` appears twice; remove one")]
    Twice(&'static str),
    #[error(
        "the header has {wanted} fields and this row has {found}; quote values that hold the separator, and remove rows that are not events"
    )]
    Fields { found: usize, wanted: usize },
    #[error("a quote opens here and is not closed; write a quote within a value twice")]
    Quote,
    #[error("`{value}` in the column `{column}` is not {wanted}")]
    Value {
        column: &'static str,
        value: Name,
        wanted: &'static str,
    },
}
