//! What a stream does when its client asks.

use std::ops::Range;

use super::state::Stream;
use crate::Name;
use crate::hints::list::{Position, length};
use crate::hints::quota::Refusal;
use crate::tuning::hints::QUOTA_AHEAD_BYTES;

impl<H> Stream<H> {
    pub fn add(&mut self, hints: Vec<(Name, Range<u64>)>, now_ns: i64) -> Result<(), Refusal> {
        self.moved_ns = now_ns;
        for (accepted, (path, range)) in hints.into_iter().enumerate() {
            if !self.hints_grant.grow(1) {
                return Err(Refusal::Hints(accepted));
            }
            if !self.names_grant.grow(self.list.name_cost(&path)) {
                return Err(Refusal::NameBytes(accepted));
            }
            self.list.push(path, range);
        }
        Ok(())
    }

    pub fn cancel(&mut self) {
        let end = self.list.numbers().end;
        self.withdraw();
        self.cursors.restart(Position::start_of(end));
        self.retire(end);
    }

    /// Cancels everything, and counts all that is unread as wasted.
    pub fn close(&mut self) {
        self.cancel();
        let files = std::mem::take(&mut self.list).files.into_values();
        self.account.wasted_bytes += files.map(|file| file.unread.bytes()).sum::<u64>();
        self.ahead_grant.shrink_to(0);
    }

    /// How many hints are still expected to be read.
    pub fn pending(&self) -> usize {
        self.list.ahead(self.cursors.rear()).count()
    }

    /// Begins to fetch the whole list without a reader. [`Self::update`] tells when that is over.
    pub fn load(&mut self, now_ns: i64) {
        (self.cursors).restart(Position::start_of(self.list.numbers().start));
        (self.loaded_bytes, self.moved_ns) = (Some(0), now_ns);
    }

    /// Moves a load on by a window at a time. Returns how it has ended, if it has.
    pub(super) fn go_on_loading(&mut self, now_ns: i64) -> Option<Result<(), Refusal>> {
        let (mut bytes, is_drained) = (self.loaded_bytes?, self.queue.is_drained());
        if is_drained {
            bytes += self.advance(u64::MAX, now_ns);
            self.loaded_bytes = Some(bytes);
        }
        let next = self.list.ahead(self.cursors.rear()).next();
        let next_bytes =
            next.map(|(_, hint, rest)| if hint.is_sized() { length(&rest) } else { 0 });
        let is_starved = self.queue.load() == 0 && !is_drained;
        let is_full = || self.held_bytes > self.memory.bytes() || self.window().is_empty();
        let outcome = match next_bytes {
            _ if bytes + next_bytes.unwrap_or(0) > QUOTA_AHEAD_BYTES => Err(Refusal::AheadBytes),
            None if self.queue.is_idle() => Ok(()),
            Some(_) if is_starved || is_drained && is_full() => Err(Refusal::Memory),
            _ => return None,
        };
        self.loaded_bytes = None;
        self.cancel();
        Some(outcome)
    }
}
