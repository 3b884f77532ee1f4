//! A line of text: `[time ]comm(pid)[ [uid:gid]]: KINDS path[ exe=PATH][, parents=(pid=N ...)]`.

use engine::event::Comm;
use memchr::memmem;

use super::access::Access;
use crate::import::text::{self, Clock, digits, number, span};

pub(super) fn parse(line: &[u8]) -> Option<Access> {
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
        let (kinds, rest) = span(rest, |kind| b"RCWO+D<>".contains(&kind));
        let (path, ppid) = split_columns(rest);
        (!kinds.is_empty() && rest.first()?.is_ascii_whitespace()).then_some(Access {
            time,
            comm: Comm::new(line[..at].trim_ascii_start()),
            pid: number(pid)?,
            ppid: ppid.unwrap_or(0),
            uid,
            inode: None,
            is_open: kinds.contains(&b'O'),
            is_read: kinds.contains(&b'R'),
            path: path.into(),
        })
    })
}

/// The path without the columns that follow it, and the parent that they name.
fn split_columns(text: &[u8]) -> (&[u8], Option<u32>) {
    const PARENTS: &[u8] = b", parents=(pid=";
    let parents = memmem::find(text, PARENTS).filter(|_| text.ends_with(b")"));
    let ppid = parents.and_then(|at| number(digits(&text[at + PARENTS.len()..]).0));
    let text = &text[..parents.unwrap_or(text.len())];
    let exe = memmem::rfind(text, b" exe=/");
    (text::trim(&text[..exe.unwrap_or(text.len())]), ppid)
}
