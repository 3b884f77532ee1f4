//! Telling strace's calls from all else in the stream: its messages, and the program's output.

use super::kind::Kind;
use super::syntax::{self, Body};
use crate::import::lines::Lines;
use crate::import::text::{Clock, digits, number};

/// The shape of a line that is beyond doubt strace's.
pub(super) fn shape(line: &[u8]) -> Option<(Clock, bool)> {
    let (leader, body) = syntax::line(line)?;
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
