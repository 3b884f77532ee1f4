//! The output of fatrace: `[time ]comm(pid): KINDS path`.
//!
//! Only opens become events. fatrace tells that a file was read but not where, and a reference
//! without reads already stands for the whole file.

use engine::event::{Comm, Event, Flags};

use super::Error;
use super::lines::Lines;
use super::sink::Sink;
use super::text::{self, Clock, Timeline, digits, number, span};

struct Line<'a> {
    time: Option<(Clock, i64)>,
    comm: &'a [u8],
    pid: u32,
    uid: u32,
    kinds: &'a [u8],
    path: &'a [u8],
}

pub(super) fn recognises(line: &[u8]) -> bool {
    parse(line).is_some()
}

fn parse(line: &[u8]) -> Option<Line<'_>> {
    let (time, line) = match text::timestamp(line) {
        Some((clock @ (Clock::Day | Clock::Epoch), stamp, [b' ' | b'\t', rest @ ..])) => {
            (Some((clock, stamp)), rest)
        }
        _ => (None, line),
    };
    // A name has at most 15 bytes, and may hold brackets of its own, as `(sd-pam)` does.
    memchr::memchr_iter(b'(', &line[..line.len().min(32)]).find_map(|at| {
        let (pid, rest) = digits(&line[at + 1..]);
        let (uid, rest) = match rest.strip_prefix(b")")? {
            [b' ', b'[', ids @ ..] => (number(digits(ids).0)?, text::after(ids, "]")?),
            rest => (0, rest),
        };
        let rest = rest.strip_prefix(b":")?.trim_ascii_start();
        let (kinds, path) = span(rest, |kind| b"RCWO+D<>".contains(&kind));
        (!kinds.is_empty() && path.first()?.is_ascii_whitespace()).then_some(Line {
            time,
            comm: line[..at].trim_ascii_start(),
            pid: number(pid)?,
            uid,
            kinds,
            path: text::trim(path),
        })
    })
}

pub(super) fn read(lines: &mut Lines, sink: &mut Sink) -> Result<(), Error> {
    let mut timeline = Timeline::default();
    while lines.advance_to_text()? {
        let Some(line) = parse(lines.line().trim_ascii()) else {
            sink.skip(lines, "not fatrace's output");
            continue;
        };
        let time = line.time.map(|(clock, stamp)| timeline.next(clock, stamp));
        if !line.kinds.contains(&b'O') {
            continue;
        }
        if !line.path.starts_with(b"/") {
            sink.skip(lines, "an open of a file that fatrace could not name");
            continue;
        }
        let (path, flags) = match line.path.strip_suffix(b" (deleted)") {
            Some(path) => (path, Flags::DELETED),
            None => (line.path, Flags::empty()),
        };
        let event = Event {
            pid: line.pid,
            tid: line.pid,
            uid: line.uid,
            comm: Comm::new(line.comm),
            path: sink.path(path).map_err(|problem| lines.refuse(problem))?,
            flags,
            ..Event::default()
        };
        match time {
            Some(time_ns) => sink.push(Event { time_ns, ..event })?,
            None => sink.push_untimed(event)?,
        }
    }
    Ok(())
}
