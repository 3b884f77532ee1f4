//! Where segments lie, and what their names say.

use std::cmp::Reverse;
use std::ffi::OsStr;
use std::fmt::{self, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};
use std::{fs, io};

use serde::{Deserialize, Serialize};

const DAY_NS: i64 = 86_400_000_000_000;
pub(super) const PARTIAL_SUFFIX: &str = ".partial";

/// This machine's name.
pub fn this_host() -> String {
    let uname = rustix::system::uname();
    uname.nodename().to_string_lossy().into_owned()
}

/// The hosts that have a folder in `trace`.
pub fn hosts_in(trace: &Path) -> Vec<String> {
    let entries = fs::read_dir(trace).into_iter().flatten().flatten();
    let mut hosts: Vec<String> = entries
        .filter_map(|entry| host_named(&entry.file_name()))
        .collect();
    hosts.sort();
    hosts
}

/// Escapes the name as Hive does, so that it stays one path component.
pub(super) fn host_folder(host: &str) -> String {
    let mut folder = String::from("host=");
    for byte in if host.is_empty() { "unknown" } else { host }.bytes() {
        if byte.is_ascii_alphanumeric() || b"._-".contains(&byte) {
            folder.push(byte.into());
        } else {
            let _infallible = write!(folder, "%{byte:02X}");
        }
    }
    folder
}

/// The host that the nearest `host=` folder above `segment` names.
pub fn host_of(segment: &Path) -> Option<String> {
    segment.parent()?.iter().rev().find_map(host_named)
}

fn host_named(folder: &OsStr) -> Option<String> {
    let mut parts = folder.to_str()?.strip_prefix("host=")?.split('%');
    let mut host = parts.next()?.as_bytes().to_vec();
    for part in parts {
        let escape = part.get(..2).map(|hex| u8::from_str_radix(hex, 16));
        match escape {
            Some(Ok(byte)) => host.extend([byte].into_iter().chain(part.bytes().skip(2))),
            _ => host.extend(format!("%{part}").bytes()),
        }
    }
    Some(String::from_utf8_lossy(&host).into_owned())
}

/// A day in UTC, counted from the epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Day(u64);

impl Day {
    pub fn of(time_ns: i64) -> Self {
        Self((time_ns.max(0) / DAY_NS) as u64)
    }

    pub fn folder(self) -> String {
        let midnight = UNIX_EPOCH + Duration::from_secs(self.0 * 86_400);
        format!(
            "date={:.10}",
            humantime::format_rfc3339(midnight).to_string()
        )
    }
}

/// Segments that are written one after another, to end up as one file. It is named by the time
/// at which it began, or a later one if the clock has gone back: names sort in the order of writing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Series(pub(super) u64);

impl Series {
    /// A file that has another tool's name is of the lowest.
    pub fn of(segment: &Path) -> Self {
        Span::of(segment).map_or_else(Self::default, |it| it.series)
    }

    pub fn begun_at(time_ns: i64) -> Self {
        Self(time_ns.max(0) as u64)
    }
}

/// The name of a segment: its series, and which stretch of that it holds.
///
/// A merged segment spans the serials of its parts. So parts that a crash left behind are known
/// by their names alone, and are never read twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Span {
    pub series: Series,
    pub first: u32,
    pub last: u32,
}

impl Span {
    pub fn of(segment: &Path) -> Option<Self> {
        let name = segment.file_name()?.to_str()?;
        let mut fields = name.strip_suffix(".parquet")?.split('-');
        let span = Self {
            series: Series(fields.next()?.parse().ok()?),
            first: fields.next()?.parse().ok()?,
            last: fields.next()?.parse().ok()?,
        };
        (span.to_string() == name).then_some(span)
    }

    pub fn replaces(self, part: Self) -> bool {
        self != part
            && self.series == part.series
            && self.first <= part.first
            && part.last <= self.last
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{:019}-{:06}-{:06}.parquet",
            self.series.0, self.first, self.last
        )
    }
}

/// The segments below `folder`, sound or not.
pub fn segments_in(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    find_segments(folder, &mut found)?;
    found.sort_by_cached_key(|path| reading_order(path));
    Ok(found)
}

/// Adds every `*.parquet` below `folder` to `found`, but for hidden files and folders.
fn find_segments(folder: &Path, found: &mut Vec<PathBuf>) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let path = entry.path();
        let name = entry.file_name();
        let name = name.as_encoded_bytes();
        // Links are followed only where the layout has a folder, which rules out most loops.
        let is_partition = name.starts_with(b"host=") || name.starts_with(b"date=");
        if name.starts_with(b".") || name == b"lost+found" {
            continue;
        } else if entry.file_type()?.is_dir() || (is_partition && path.is_dir()) {
            match find_segments(&path, found) {
                // Retention has just removed it.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                result => result?,
            }
        } else if path.extension() == Some(OsStr::new("parquet")) {
            found.push(path);
        }
    }
    Ok(())
}

/// Sorts segments by folder and then as they were written, with a merged one before its parts.
pub(super) fn reading_order(segment: &Path) -> impl Ord + use<> {
    let span = Span::of(segment).map(|span| (span.series, span.first, Reverse(span.last)));
    (
        segment.parent().map(Path::to_owned),
        span,
        segment.to_owned(),
    )
}

/// When the day that a `date=` folder names ended.
pub(super) fn end_of_day(folder: &Path) -> Option<SystemTime> {
    let date = folder.file_name()?.to_str()?.strip_prefix("date=")?;
    humantime::parse_rfc3339(&format!("{date}T23:59:59Z")).ok()
}
