//! Other tools' output in, a trace out.
//!
//! `source` takes folders, archives and compression apart, `lines` decodes the text, and one
//! importer for each format turns it into events. They are sorted by time and written in a
//! hidden folder, which is moved into place only when all is well.

mod csv;
mod error;
mod fatrace;
mod format;
mod lines;
mod list;
mod output;
mod sink;
mod sort;
mod source;
mod spool;
mod strace;
#[cfg(test)]
mod tests;
mod text;

use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

pub use store::trace::TimeUnit;

pub use self::error::{Error, Problem};
use self::error::{MAX_LINE_BYTES, MAX_PATH_BYTES};
pub use self::format::Format;
use self::lines::Lines;
use self::sink::Sink;
pub use self::sink::{Skipped, Summary};
use self::source::Origin;
use self::text::host_name;

#[derive(Clone, Debug, Default)]
pub struct Options {
    /// Detected if not given.
    pub format: Option<Format>,
    /// The name to file the events under; by default, that of the first input.
    pub host: Option<String>,
    /// The absolute folder that relative paths start from, where the input does not tell.
    pub cwd: Option<PathBuf>,
    /// What a CSV's `time_ns` really counts; by default, what makes its values dates of our time.
    pub time_unit: Option<TimeUnit>,
}

/// Imports `inputs` into the folder `trace`, which gains all of their events or none.
///
/// `progress` is given the totals after each file.
pub fn run(
    inputs: &[PathBuf],
    trace: &Path,
    options: &Options,
    mut progress: impl FnMut(&Summary),
) -> Result<Summary, Error> {
    let host = match (
        &options.host,
        inputs.first().and_then(|first| first.file_prefix()),
    ) {
        (Some(host), _) => host_name(host.as_bytes()),
        (None, stem) => host_name(stem.unwrap_or_default().as_bytes()),
    };
    let output = output::Output::new(trace)?;
    let mut importer = Importer::new(output.scratch(), &host, options)?;
    for input in inputs {
        source::each_file(input, &mut |origin, reader| {
            importer.read(origin, reader)?;
            progress(&importer.sink.summary);
            Ok(())
        })?;
    }
    output.write(importer.finish()?)
}

struct Importer {
    wanted: Option<Format>,
    time_unit: Option<TimeUnit>,
    sink: Sink,
    strace: strace::Logs,
}

impl Importer {
    fn new(scratch: &Path, host: &str, options: &Options) -> Result<Self, Error> {
        let cwd = (options.cwd.as_ref()).map(|cwd| text::resolve(b"/", cwd.as_os_str().as_bytes()));
        Ok(Self {
            wanted: options.format,
            time_unit: options.time_unit,
            sink: Sink::new(scratch, host, cwd)?,
            strace: strace::Logs::new(scratch)?,
        })
    }

    fn read(&mut self, origin: &Origin, reader: &mut dyn Read) -> Result<(), Error> {
        let mut lines = Lines::new(origin, reader)?;
        if lines.is_blank() {
            return Ok(());
        }
        let input = origin.name.clone();
        let format = match (self.wanted, detect(&lines)) {
            (Some(wanted), Ok(found)) if origin.found && found != wanted => None,
            (_, Err(_)) if origin.found => None,
            (Some(format), _) | (None, Ok(format)) => Some(format),
            (None, Err(why)) => {
                // A first line past the limit is the better explanation.
                lines.advance()?;
                return Err(Error::Foreign { input, why });
            }
        };
        let Some(format) = format else {
            self.sink.skip_file(&input);
            return Ok(());
        };
        let earlier = *self.sink.summary.format.get_or_insert(format);
        if earlier != format {
            let found = format;
            return Err(Error::Mixed {
                input,
                found,
                earlier,
            });
        }
        match format {
            Format::Strace => self.strace.read(&mut lines, &mut self.sink)?,
            Format::Fatrace => fatrace::read(&mut lines, &mut self.sink)?,
            Format::Csv => csv::read(&mut lines, self.time_unit, &mut self.sink)?,
            Format::List => list::read(&mut lines, &mut self.sink)?,
        }
        self.sink.summary.files += 1;
        self.sink.summary.lines += lines.number();
        Ok(())
    }

    fn finish(mut self) -> Result<Sink, Error> {
        self.strace.replay(&mut self.sink)?;
        let summary = &self.sink.summary;
        if summary.events > 0 {
            return Ok(self.sink);
        }
        Err(Error::Nothing(
            match (summary.format, summary.skipped.first()) {
                (Some(format), Some(first)) => format!(
                    "the input has no file accesses as {format}; line {} of {} is {}",
                    first.first_line, first.first_file, first.reason
                ),
                (Some(format), None) => format!("the input has no file accesses as {format}"),
                (None, _) if summary.skipped_files > 0 => {
                    "no file there looks like a trace; name the files themselves, with --format"
                        .into()
                }
                (None, _) => "the input is empty".into(),
            },
        ))
    }
}

/// The format of a file, or why it has none.
fn detect(lines: &Lines) -> Result<Format, &'static str> {
    match lines.sample().next().unwrap_or_default() {
        [b'P', b'K', 3, 4, ..] => {
            return Err("is a zip archive or a workbook; unpack it, or save it as CSV");
        }
        [b'P', b'A', b'R', b'1', 0x15, ..] => {
            return Err("is Parquet; the other commands read a trace as it is");
        }
        _ => {}
    }
    let count =
        |fits: fn(&[u8]) -> bool| lines.sample().take(2000).filter(|line| fits(line)).count();
    let (strace, fatrace) = (count(strace::recognises), count(fatrace::recognises));
    // The traced program may have printed anything, a list of paths too.
    if strace > fatrace {
        Ok(Format::Strace)
    } else if fatrace > 0 {
        Ok(Format::Fatrace)
    } else if lines.sample().any(strace::is_summary) {
        Err("is only a summary of strace's, which names no files; run strace without -c")
    } else if lines.sample().any(|line| line.contains(&0)) {
        Err("is not text in UTF-8 or UTF-16, nor packed with gzip, xz, zstd, bzip2 or tar")
    } else if csv::recognises(lines) {
        Ok(Format::Csv)
    } else if list::recognises(lines) {
        Ok(Format::List)
    } else {
        Err(
            "does not start like strace or fatrace output, CSV with a column named `path`, or a list of paths; if it is one of them, give --format",
        )
    }
}
