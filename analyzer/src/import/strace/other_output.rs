//! Telling strace's calls from all else in the stream: its messages, and the program's output.

use std::borrow::Cow;

use super::kind::Kind;
use super::syntax::{self, Body};
use crate::import::lines::Lines;
use crate::import::text::{Clock, digits, number};

/// The shape of a line that is beyond doubt strace's.
pub(super) fn shape(line: &[u8]) -> Option<(Clock, bool)> {
    let line = without_styles(line);
    let (leader, body) = syntax::line(&line)?;
    let certain = match body {
        Body::Call(..) if leader.clock != Clock::None && is_known(body) => true,
        Body::Call(_, rest) => {
            syntax::arguments(rest).1.is_some() || rest.ends_with(b"<unfinished ...>")
        }
        _ => true,
    };
    certain.then_some((leader.clock, leader.pid_column))
}

pub(super) fn usual_shape(lines: &Lines) -> Option<(Clock, bool)> {
    let shapes: Vec<_> = lines.sample().filter_map(shape).take(15).collect();
    let votes = |shape: &&(Clock, bool)| shapes.iter().filter(|other| other == shape).count();
    shapes.iter().rev().max_by_key(votes).copied()
}

pub(super) fn is_known(body: Body) -> bool {
    match body {
        Body::Call(name, _) => Kind::of(name).is_some(),
        _ => true,
    }
}

/// `line` without what `--color` and `--hyperlink` add. strace escapes any other ESC.
pub(super) fn without_styles(line: &[u8]) -> Cow<'_, [u8]> {
    match memchr::memchr(0x1b, line) {
        Some(_) => anstream::adapter::strip_bytes(line).into_vec().into(),
        None => line.into(),
    }
}

/// Whether `line` only adds to the call above it: a stack from `-k`, a dump from `--read` or
/// `--write`, or a processor's state from `--kvm`.
pub(super) fn is_detail(line: &[u8]) -> bool {
    match line {
        [b'>', b' ', b'/', ..] => true,
        [b'>', b' ', frame @ ..] => !frame.contains(&b'('),
        [b'|', b' ', dump @ ..] => {
            (dump.get(..5)).is_some_and(|offset| offset.iter().all(u8::is_ascii_hexdigit))
        }
        [b'*', b' ', rest @ ..] => digits(rest).1.starts_with(b" bytes in buffer "),
        _ => line.starts_with(b"VCPU:"),
    }
}

/// Whether `line` is the header of the table that `-c` and `-C` write, with any columns.
pub(super) fn begins_summary(line: &[u8]) -> bool {
    const WORDS: &str = "% time seconds usecs/call calls errors syscall shortest longest wall-total wall-min wall-max wall-avg";
    let is_title = |word: &[u8]| WORDS.split(' ').any(|title| title.as_bytes() == word);
    let mut words = line.split(|&byte| byte == b' ').filter(|it| !it.is_empty());
    words.clone().all(is_title) && words.any(|word| word == b"syscall")
}

/// Takes `strace: Process 12 attached` off the end of a line, and gives the pid if it says so.
pub(super) fn without_message(text: &[u8]) -> (&[u8], Option<u32>) {
    let endings = [&b" attached"[..], b" detached", b" threads"];
    if endings.iter().any(|ending| text.ends_with(ending))
        && let Some(at) = memchr::memmem::rfind(text, b"Process ")
        && let Some(pid) = number(digits(&text[at + b"Process ".len()..]).0)
    {
        let before = &text[..at];
        let prefixes = [&b"/usr/bin/strace: "[..], b"strace: "];
        let bare = prefixes.iter().find_map(|name| before.strip_suffix(*name));
        return (
            bare.unwrap_or(before),
            (!text.ends_with(b" detached")).then_some(pid),
        );
    }
    (text, None)
}
