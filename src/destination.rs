//! The files that commands write. One is replaced only by a file of its own kind.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use engine::Name;

/// How much of a file tells its kind.
const HEAD_BYTES: u64 = 4096;

/// A kind of file that forefetch writes.
pub struct Kind {
    name: &'static str,
    /// Whether a file that begins like this is of the kind.
    begins: fn(&[u8]) -> bool,
}

pub const TABLE: Kind = Kind {
    name: "table",
    begins: |head| head.starts_with(store::table::MARK),
};

pub const PACK: Kind = Kind {
    name: "pack",
    begins: |head| head.starts_with(store::pack::MARK),
};

pub const PROFILE: Kind = Kind {
    name: "profile",
    begins: |head| {
        let keys = ["\"version\"", "\"latency_s\"", "\"bytes_per_s\""];
        let text = String::from_utf8_lossy(head);
        let is_object = text
            .trim_start_matches('\u{feff}')
            .trim_start()
            .starts_with('{');
        is_object && keys.iter().all(|key| text.contains(key))
    },
};

pub const REPORT: Kind = Kind {
    name: "report",
    begins: |head| {
        head.starts_with(b"<!doctype html>")
            && String::from_utf8_lossy(head).contains("<title>forefetch report")
    },
};

pub const METRICS: Kind = Kind {
    name: "metrics file",
    begins: |head| head.starts_with(b"# HELP forefetch_"),
};

/// For a `kind` of output that cannot go to standard output, which `-` usually stands for.
pub fn refuse_dash(kind: &str, path: &Path) -> Result<()> {
    ensure!(
        path.as_os_str() != "-",
        "a {kind} cannot be written to standard output; give it a name, or ./- if you mean that"
    );
    Ok(())
}

impl Kind {
    /// Refuses, before the long part of a command, a place that its file cannot go to or would do
    /// harm in.
    pub fn check(&self, path: &Path) -> Result<()> {
        let (kind, name) = (self.name, Name::from(path));
        refuse_dash(kind, path)?;
        self.check_kind(path)?;
        ensure!(
            path.extension().is_none_or(|end| end != "parquet"),
            "{name} is named like a part of a trace; give the {kind} another name"
        );
        let folder = path.parent().filter(|up| !up.as_os_str().is_empty());
        tempfile::tempfile_in(folder.unwrap_or(Path::new(".")))
            .map(drop)
            .map_err(|error| io::Error::from(error.kind()))
            .with_context(|| {
                format!("cannot write the {kind} {name}; choose a folder that exists and is yours")
            })
    }

    /// Refuses to replace anything but a file of this kind, or an empty one.
    pub fn check_kind(&self, path: &Path) -> Result<()> {
        let (kind, name) = (self.name, Name::from(path));
        match path.metadata() {
            Err(_) => return Ok(()),
            Ok(old) if old.is_dir() => {
                bail!("{name} is a folder; give the name of a file for the {kind}")
            }
            Ok(old) => ensure!(
                old.is_file(),
                "cannot write the {kind} {name}: it is not a regular file"
            ),
        }
        let mut head = Vec::new();
        (File::open(path).and_then(|file| file.take(HEAD_BYTES).read_to_end(&mut head)))
            .with_context(|| {
                format!("cannot tell whether {name} is a {kind}, so it is not replaced")
            })?;
        ensure!(
            head.is_empty() || (self.begins)(&head),
            "{name} exists and is not a forefetch {kind}, so it is not replaced; remove it, or choose another name"
        );
        Ok(())
    }
}
