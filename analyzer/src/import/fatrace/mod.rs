//! The output of fatrace, as text or JSON.
//!
//! Only opens become events. fatrace tells that a file was read but not where, and a reference
//! without reads already stands for the whole file.

mod access;
mod json;
mod plain;

use engine::Name;
use engine::event::{Event, Flags};
use foldhash::HashMap;

use self::access::Access;
use super::Error;
use super::lines::Lines;
use super::sink::Sink;
use super::text::Timeline;

/// How many processes' latest files are kept, where reads stand for opens.
const MOST_READERS: usize = 4096;

pub(super) fn recognises(line: &[u8]) -> bool {
    parse(line).is_some()
}

fn parse(line: &[u8]) -> Option<Access> {
    json::parse(line).or_else(|| plain::parse(line))
}

pub(super) fn read(lines: &mut Lines, sink: &mut Sink) -> Result<(), Error> {
    let mut timeline = Timeline::default();
    // `--filter` may have left the opens out. Then a process's first read of a file stands for one.
    let lacks_opens = !lines.sample().filter_map(parse).any(|line| line.is_open);
    let mut latest: HashMap<u32, Name> = HashMap::default();
    while lines.advance_to_text()? {
        let Some(line) = parse(lines.line().trim_ascii()) else {
            sink.skip(lines, "not fatrace's output");
            continue;
        };
        let time = line.time.map(|(clock, stamp)| timeline.next(clock, stamp));
        if !(line.is_open || line.is_read && lacks_opens) {
            continue;
        }
        if !line.path.starts_with(b"/") {
            sink.skip(lines, "an open of a file that fatrace could not name");
            continue;
        }
        let (path, flags) = match line.path.strip_suffix(b" (deleted)") {
            Some(path) => (path, Flags::DELETED),
            None => (&line.path[..], Flags::empty()),
        };
        let path = sink.path(path).map_err(|problem| lines.refuse(problem))?;
        if lacks_opens {
            if latest.len() >= MOST_READERS {
                latest.clear();
            }
            if latest.insert(line.pid, path.clone()).as_ref() == Some(&path) && !line.is_open {
                continue;
            }
        }
        let event = Event {
            pid: line.pid,
            tid: line.pid,
            ppid: line.ppid,
            uid: line.uid,
            comm: line.comm,
            path,
            inode: line.inode,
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
