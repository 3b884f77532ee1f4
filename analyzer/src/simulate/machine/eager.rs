//! Prefetching for an online predictor: at once, as in Griffioen and Appleton's system.

use std::ops::Range;

use engine::table::Action;

use super::Machine;
use crate::simulate::advisor::Target;
use crate::simulate::cache::Origin;
use crate::simulate::device::Ticket;

/// The length of the block layer's queue. Past it, predictions only refresh.
const MOST_OUTSTANDING: usize = 128;

/// Predictions whose walk is stuck at a request.
pub(super) type Eager = Vec<(Ticket, Target, Action)>;

impl Machine<'_> {
    pub(super) fn resume_eager(&mut self) {
        while let Some(at) = self.eager.iter().position(|it| self.device.is_done(it.0)) {
            let (_, target, action) = self.eager.remove(at);
            self.fetch_at_once(&target, &action);
        }
    }

    pub(super) fn fetch_at_once(&mut self, target: &Target, action: &Action) {
        let has_room = self.device.outstanding() + self.eager.len() < MOST_OUTSTANDING;
        if has_room && let Some(ticket) = self.next_in_walk(target.route(), false) {
            self.eager.push((ticket, target.clone(), action.clone()));
            return;
        }
        let (size, capacity) = (self.setup.rules.block_bytes, self.cache.capacity());
        let mut allowance = match self.setup.prefetch_bytes {
            _ if !has_room => 0,
            Some(bytes) => bytes.div_ceil(size).min(capacity),
            None => capacity.div_ceil(4),
        };
        if *action == Action::ReadAll {
            let blocks = target.size.map_or(1, |bytes| bytes.div_ceil(size));
            self.fetch(target, 0..blocks, &mut allowance);
        }
        for &pages in action.runs() {
            self.fetch(target, target.blocks(pages, size), &mut allowance);
        }
        self.submit();
    }

    /// Past the allowance it only refreshes, up to the first block that is not cached.
    fn fetch(&mut self, target: &Target, blocks: Range<u64>, allowance: &mut u64) {
        for key in blocks.map(|index| target.file.block(index)) {
            match self.cache.find(key) {
                Some(slot) if self.setup.refresh => self.cache.refresh(slot),
                Some(_) => {}
                None if *allowance == 0 => return,
                None => {
                    self.load(key, Origin::Prefetch(self.now));
                    self.tally.counts.prefetched += 1;
                }
            }
            *allowance = allowance.saturating_sub(1);
        }
    }
}
