//! What a stream does when its client asks.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::Sender;
use std::time::Instant;

use engine::Name;

use super::Stream;
use crate::hints::list::{Position, length};
use crate::hints::protocol::{Answer, Request};
use crate::hints::quota;
use crate::hints::window::Span;

/// A `load` under way.
pub(super) struct Load {
    reply: Sender<Answer>,
    bytes: u64,
}

impl Stream {
    pub(super) fn answer(&mut self, request: Request, reply: Sender<Answer>) {
        self.moved = Instant::now();
        let mut answer = Answer::ok();
        match request {
            Request::Add(hints) => answer = self.add(hints),
            Request::Cancel => self.cancel(),
            Request::Pending => {
                answer.pending = Some(self.list.ahead(self.follower.rear()).count())
            }
            Request::Load => {
                self.follower
                    .restart(Position::start_of(self.list.numbers().start));
                return self.load = Some(Load { reply, bytes: 0 });
            }
        }
        let _client_has_gone = reply.send(answer);
    }

    fn add(&mut self, hints: Vec<(Name, Range<u64>)>) -> Answer {
        if !self.link.has_hints.swap(true, Relaxed) && !self.sight.is_perfect() {
            self.readers.explain_all();
            self.readers.unexplained_bytes(self.moved);
        }
        for (accepted, (path, range)) in hints.into_iter().enumerate() {
            let full = if !self.shares[0].take(1, quota::HINTS) {
                format!("{} unread hints", quota::HINTS)
            } else if !self.shares[1].take(self.list.price(&path), quota::NAME_BYTES) {
                format!("{} MiB of hinted names", quota::NAME_BYTES >> 20)
            } else {
                self.list.push(path, range);
                continue;
            };
            let mut refusal = Answer::refusal(
                "quota",
                format!("the quota of {full} for each user is used up"),
            );
            refusal.accepted = Some(accepted);
            return refusal;
        }
        Answer::ok()
    }

    fn cancel(&mut self) {
        let end = self.list.numbers().end;
        self.fetcher.cancel();
        self.follower.restart(Position::start_of(end));
        self.retire(end);
    }

    pub(super) fn go_on_loading(&mut self, window: Vec<Span>, room: u64) -> Vec<Span> {
        let passed = self.pass(&window, u64::MAX);
        let Some(load) = &mut self.load else {
            return window;
        };
        load.bytes += passed;
        let next = self.list.ahead(self.follower.rear()).next();
        let bytes = load.bytes
            + next
                .as_ref()
                .filter(|(_, hint, _)| hint.is_sized())
                .map_or(0, |(.., rest)| length(rest));
        let remedy = "name fewer files, or the command that reads them";
        let answer = if bytes > quota::AHEAD_BYTES {
            let quota = quota::AHEAD_BYTES >> 20;
            Answer::refusal(
                "quota",
                format!(
                    "the quota of {quota} MiB fetched ahead for each user is too small for these files; {remedy}"
                ),
            )
        } else if !self.fetcher.is_idle() {
            return self.window(room);
        } else if next.is_none() {
            Answer::ok()
        } else if self.fetcher.is_starved || self.fetcher.held_bytes > room || window.is_empty() {
            Answer::refusal(
                "memory",
                format!("it has no more memory to spare for these files; {remedy}"),
            )
        } else {
            return self.window(room);
        };
        let _client_has_gone = load.reply.send(answer);
        self.load = None;
        self.cancel();
        Vec::new()
    }
}
