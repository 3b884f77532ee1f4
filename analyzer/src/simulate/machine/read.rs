//! A program's read: hits, misses, and the readahead that they set off.

use engine::event::Op;

use super::state::{Machine, thread};
use crate::simulate::cache::Origin;
use crate::simulate::device::Ticket;
use crate::simulate::policy::Slot;
use crate::simulate::readahead::{Readahead, Window};
use crate::simulate::stream::{Call, Need};

/// Without readahead, a long read waits whenever this many requests are awaited.
const MOST_AWAITED: usize = 32;

impl Machine<'_> {
    pub(super) fn read(&mut self, call: &Call) {
        let first_ticket = self.device.next_ticket();
        if call.need == Need::All || call.blocks.end - call.blocks.start == 1 {
            for index in call.blocks.clone() {
                let slot = self.reach(call, index);
                self.take(call, slot, first_ticket);
            }
        } else {
            self.map_around(call, first_ticket);
        }
        self.counts.outcome.accesses += call.blocks.end - call.blocks.start;
        self.submit();
    }

    /// Takes the blocks that have arrived. If none has, it may have to wait for one.
    fn map_around(&mut self, call: &Call, first_ticket: Ticket) {
        let blocks = call.blocks.clone();
        let is_stuck = call.need == Need::Any
            && !self.is_blocked(call)
            && blocks
                .clone()
                .all(|index| self.arrived(call, index).is_none());
        let needed = is_stuck.then(|| {
            let is_coming = |&index: &u64| self.cache.find(call.file.block(index)).is_some();
            (blocks.clone().find(is_coming)).unwrap_or(blocks.start.midpoint(blocks.end))
        });
        for index in blocks {
            let slot = match needed == Some(index) {
                true => Some(self.reach(call, index)),
                false => self.arrived(call, index),
            };
            match slot {
                Some(slot) => self.take(call, slot, first_ticket),
                None => self.cache.pass_over(call.file.block(index)),
            }
        }
    }

    /// The block, if it is there by the time that the thread of `call` runs again.
    fn arrived(&mut self, call: &Call, index: u64) -> Option<Slot> {
        let slot = self.cache.find(call.file.block(index))?;
        let ticket = self.cache.block(slot).ticket;
        let is_awaited = self.awaited.contains(&(thread(call), ticket));
        (is_awaited || self.device.is_done(ticket)).then_some(slot)
    }

    /// Finds a block, or requests it.
    fn reach(&mut self, call: &Call, index: u64) -> Slot {
        if let Some(readahead) = self.readahead {
            return self.reach_with(readahead, call, index);
        }
        if self.awaited.len() > MOST_AWAITED && self.is_blocked(call) {
            self.unblock(call);
        }
        self.find_or_load(call, index)
    }

    fn find_or_load(&mut self, call: &Call, index: u64) -> Slot {
        let key = call.file.block(index);
        (self.cache.find(key)).unwrap_or_else(|| self.load(key, Origin::Demand))
    }

    /// Like the kernel, it asks for more only once it has all the blocks before `index`.
    fn reach_with(&mut self, readahead: Readahead, call: &Call, index: u64) -> Slot {
        let key = call.file.block(index);
        if let Some(slot) = self.cache.find(key)
            && self.cache.block(slot).mark.is_none()
        {
            return slot;
        }
        self.unblock(call);
        // Two windows are in the cache at once, and must not push each other out.
        let readahead = Readahead(readahead.0.min(self.cache.capacity() / 4).max(1));
        if self.cache.find(key).is_none() {
            self.request(call, self.window_for_miss(readahead, call, index));
        }
        let slot = self.find_or_load(call, index);
        let Some((rest, size)) = self.cache.block(slot).mark.take() else {
            return slot;
        };
        self.submit();
        self.cache.refresh(slot);
        let end = index.saturating_add(rest.into());
        self.request(call, readahead.next(end, size.into()));
        self.find_or_load(call, index)
    }

    fn window_for_miss(&self, readahead: Readahead, call: &Call, index: u64) -> Window {
        if call.in_code && !self.setup.read_around {
            return readahead.forward(index);
        }
        if call.event.op != Op::Read {
            return readahead.around(index);
        }
        let wanted = index..call.blocks.end;
        let in_order = index == 0 || self.cache.find(call.file.block(index - 1)).is_some();
        if in_order || wanted.end - index > readahead.0 {
            return readahead.first(wanted);
        }
        Window {
            blocks: wanted,
            mark: None,
        }
    }

    fn request(&mut self, call: &Call, window: Window) {
        // A file of unknown size is taken to go on only if it is being read in several calls.
        let end = match call.event.size {
            Some(size) => size.div_ceil(self.setup.rules.block_bytes),
            None if call.blocks.start > 0 => u64::MAX,
            None => 0,
        };
        let end = window.blocks.end.min(end.max(call.blocks.end));
        for index in window.blocks.start..end {
            let key = call.file.block(index);
            if self.cache.find(key).is_some() {
                continue;
            }
            let slot = self.load(key, Origin::Readahead);
            if window.mark == Some(index) {
                let size = window.blocks.end - window.blocks.start;
                self.cache.block(slot).mark =
                    Some(((window.blocks.end - index) as u32, size as u32));
            }
        }
    }

    /// Counts one access. What was requested from `first_ticket` on came after the read began.
    fn take(&mut self, call: &Call, slot: Slot, first_ticket: Ticket) {
        let ticket = self.cache.block(slot).ticket;
        let arrived = self.device.is_done(ticket);
        let missed = !arrived || ticket >= first_ticket;
        self.counts.outcome.misses += u64::from(missed);
        if let Origin::Prefetch(requested) = self.cache.access(slot) {
            self.counts.lead_times.add(self.now - requested);
            self.counts.outcome.late += u64::from(missed);
        }
        if !arrived {
            self.block(call, ticket, false);
        }
    }
}
