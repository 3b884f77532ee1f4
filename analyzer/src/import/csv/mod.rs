//! A table with the trace's own column names, of which only `path` is required.

mod feed;
mod times;
mod value;

use std::io::Read;

use ::csv::{ByteRecord, ReaderBuilder, Terminator};
use engine::Name;
use engine::event::{Comm, Event, Flags, Op};

use self::feed::Feed;
use self::times::Times;
use self::value::Value;
use super::lines::Lines;
use super::sink::Sink;
use super::text::{host_name, unquote};
use super::{Error, Problem, TimeUnit};

const MOST_TITLE_LINES: usize = 20;
/// Beside these, each flag has a column of its own name.
const COLUMNS: [&str; 18] = [
    "time_ns",
    "op",
    "pid",
    "tid",
    "ppid",
    "uid",
    "comm",
    "path",
    "path_bytes",
    "offset",
    "length",
    "size",
    "mtime_ns",
    "inode",
    "latency_ns",
    "errno",
    "host",
    "date",
];

pub(super) fn recognises(lines: &Lines) -> bool {
    let mut top = lines.sample().take(MOST_TITLE_LINES).enumerate();
    // Further down, a lone `path` is more likely an entry of a list than its header.
    top.any(|(at, line)| match header(line) {
        Some((_, names)) if names.len() == 1 && at > 0 => lines
            .sample()
            .take(at)
            .all(|above| above.contains(&b' ') && !above.starts_with(b"/")),
        found => found.is_some(),
    })
}

fn reader<R: Read>(separator: u8, input: R) -> ::csv::Reader<R> {
    ReaderBuilder::new()
        .delimiter(separator)
        .terminator(Terminator::Any(b'\n'))
        .has_headers(false)
        .flexible(true)
        .from_reader(input)
}

/// The column that a header cell names, in any case and with any word separator.
fn column(cell: &[u8]) -> Option<&'static str> {
    let letters = |text: &[u8]| -> Vec<u8> {
        let kept = text.iter().filter(|byte| !b" _-".contains(byte));
        kept.map(u8::to_ascii_lowercase).collect()
    };
    let cell = letters(unquote(cell));
    let flags = Flags::all().iter_names().map(|(name, _)| name);
    COLUMNS
        .into_iter()
        .chain(flags)
        .find(|name| letters(name.as_bytes()) == cell)
}

/// The separator and the cells, if `line` is a header.
fn header(line: &[u8]) -> Option<(u8, ByteRecord)> {
    let cells = |separator| {
        // NumPy and others mark their header as a comment.
        let marked = line.strip_prefix(b"#").filter(|_| separator != 0);
        let line = marked.unwrap_or(line);
        Some((
            separator,
            reader(separator, line).byte_records().next()?.ok()?,
        ))
    };
    let (separator, cells) = [b',', b';', b'\t', b'|']
        .into_iter()
        .filter(|separator| line.contains(separator))
        .chain([0])
        .filter_map(cells)
        .find(|(_, cells)| cells.iter().any(|cell| column(cell) == Some("path")))?;
    Some((separator, cells))
}

pub(super) fn read(
    lines: &mut Lines,
    unit: Option<TimeUnit>,
    sink: &mut Sink,
) -> Result<(), Error> {
    let (separator, columns) = read_header(lines, sink)?;
    let times = match unit {
        Some(unit) => Times::Given(unit),
        None => Times::of(&sample_times(lines, separator, &columns)),
    };
    if let Times::Inferred(unit) = times {
        sink.summary.inferred_time_unit = Some(unit);
    }
    let mut reader = reader(separator, Feed::new(lines));
    let mut record = ByteRecord::new();
    loop {
        reader.get_mut().record.clear();
        let more = reader.read_byte_record(&mut record);
        let feed = reader.get_mut();
        if let Some(error) = feed.failure.take() {
            return Err(error);
        }
        if !more.map_err(|error| feed.lines.origin.unreadable(error.into()))? {
            sink.set_host(None);
            return Ok(());
        }
        let (file, line) = (&feed.lines.origin.name, feed.first_line);
        let refuse = |problem| feed.lines.refuse_at(line, problem);
        if feed.ended {
            return Err(refuse(Problem::Quote));
        }
        let cells: Vec<&[u8]> = record
            .iter()
            .enumerate()
            .map(|(at, cell)| match columns.get(at) {
                Some(Some(_)) => feed.without_padding(cell),
                _ => unquote(cell),
            })
            .collect();
        if cells.iter().all(|cell| cell.is_empty()) {
            continue;
        }
        if repeats_header(&cells, &columns) {
            sink.skip_at(file, line, "the header again");
            continue;
        }
        let row = event(&cells, &columns, times, sink);
        // A file's name may begin with `#` too.
        let is_row = match columns.len() {
            1 => !feed.record.starts_with(b"# "),
            wanted => row.is_ok() && cells.len() >= wanted,
        };
        if feed.record.starts_with(b"#") && !is_row {
            sink.skip_at(file, line, "a comment");
            continue;
        }
        let (event, timed) = row.map_err(refuse)?;
        if event.path.is_empty()
            && !matches!(
                event.op,
                Op::Fork | Op::Exit | Op::Lost | Op::Rest | Op::Watch
            )
        {
            sink.skip_at(file, line, "a row without a path");
        } else if timed {
            sink.push(event)?;
        } else {
            sink.push_untimed(event)?;
        }
    }
}

type Columns = Vec<Option<&'static str>>;

fn read_header(lines: &mut Lines, sink: &mut Sink) -> Result<(u8, Columns), Error> {
    for _ in 0..MOST_TITLE_LINES {
        if !lines.advance_to_text()? {
            break;
        }
        let Some((separator, cells)) = header(lines.line()) else {
            sink.skip(lines, "a title");
            continue;
        };
        let mut columns = Columns::new();
        for cell in &cells {
            let (name, ignored) = (Name::new(unquote(cell)), &mut sink.summary.ignored_columns);
            match column(cell) {
                Some(known) if columns.contains(&Some(known)) => {
                    return Err(lines.refuse(Problem::Twice(known)));
                }
                None if !name.is_empty() && ignored.len() < 50 && !ignored.contains(&name) => {
                    ignored.push(name);
                }
                _ => {}
            }
            columns.push(column(cell));
        }
        return Ok((separator, columns));
    }
    Err(lines.refuse(Problem::NoHeader))
}

/// The times of the first rows.
fn sample_times(lines: &Lines, separator: u8, columns: &Columns) -> Vec<i64> {
    let column = "time_ns";
    let Some(at) = columns.iter().position(|&name| name == Some(column)) else {
        return Vec::new();
    };
    let sample = lines.sample().collect::<Vec<_>>().join(&b'\n');
    let time = |row: ByteRecord| {
        let cell = unquote(row.get(at)?);
        Some(Value { column, cell }.time_and_fraction().ok()?.0)
    };
    let rows = reader(separator, &sample[..]).into_byte_records();
    rows.flatten().filter_map(time).collect()
}

fn repeats_header(cells: &[&[u8]], columns: &Columns) -> bool {
    let names_itself = |(cell, name): (&&[u8], &Option<&str>)| {
        name.is_none() || cell.len() < 16 && column(cell) == *name
    };
    columns.len() > 1 && cells.len() == columns.len() && cells.iter().zip(columns).all(names_itself)
}

/// The event of a row, and whether it has a time.
fn event(
    cells: &[&[u8]],
    columns: &Columns,
    times: Times,
    sink: &mut Sink,
) -> Result<(Event, bool), Problem> {
    let (found, wanted) = (cells.len(), columns.len());
    let lacks_path = columns.iter().skip(found).any(|&name| name == Some("path"));
    if lacks_path || cells.iter().skip(wanted).any(|cell| !cell.is_empty()) {
        return Err(Problem::Fields { found, wanted });
    }
    let (mut event, mut timed, mut exact) = (Event::default(), false, None);
    sink.set_host(None);
    for (&cell, column) in cells.iter().zip(columns) {
        let Some(column) = *column else { continue };
        let value = Value { column, cell };
        match column {
            "path" => event.path = sink.path(cell)?,
            "comm" => event.comm = Comm::new(cell),
            _ if value.is_null() => {}
            "time_ns" => (event.time_ns, timed) = (times.nanoseconds(&value)?, true),
            "op" => event.op = value.op()?,
            "pid" => event.pid = value.integer()?,
            "tid" => event.tid = value.integer()?,
            "ppid" => event.ppid = value.integer()?,
            "uid" => event.uid = value.integer()?,
            "path_bytes" => exact = Some(sink.path(&value.bytes())?),
            "offset" => event.offset = value.amount()?,
            "length" => event.length = value.amount()?,
            "size" => event.size = Some(value.amount()?),
            "mtime_ns" => event.mtime_ns = Some(value.integer()?),
            "inode" => event.inode = Some(value.amount()?),
            "latency_ns" => event.latency_ns = value.amount()?,
            "errno" => event.errno = value.integer()?,
            "host" => sink.set_host(Some(&host_name(cell))),
            _ => {
                if let Some(flag) = Flags::from_name(column) {
                    event.flags.set(flag, value.boolean()?);
                }
            }
        }
    }
    event.path = exact.unwrap_or(event.path);
    Ok((event, timed))
}
