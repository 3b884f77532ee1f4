//! Griffioen and Appleton's system, on which the published predictors are judged. It has no
//! scheduler: each guess goes to the device at once.

use std::ops::Range;

use engine::table::Action;

use super::agent::FileSize;
use super::state::Machine;
use crate::simulate::advisor::Target;
use crate::simulate::cache::Origin;

/// The length of the block layer's queue. Past it, predictions only refresh.
const MOST_OUTSTANDING: usize = 128;

impl Machine<'_> {
    pub(super) fn resume_guesses(&mut self) {
        while let Some(at) = self.guesses.iter().position(|it| self.device.is_done(it.0)) {
            let (_, target) = self.guesses.remove(at);
            self.fetch_at_once(&target);
        }
    }

    pub(super) fn fetch_at_once(&mut self, target: &Target) {
        let has_room = self.device.outstanding() + self.guesses.len() < MOST_OUTSTANDING;
        if has_room && let Some(ticket) = self.next_in_walk(target.route(), false) {
            self.guesses.push((ticket, target.clone()));
            return;
        }
        let (size, capacity) = (self.setup.rules.block_bytes, self.cache.capacity());
        let mut allowance = match self.setup.prefetch_bytes {
            _ if !has_room => 0,
            Some(bytes) => bytes.div_ceil(size).min(capacity),
            None => capacity.div_ceil(4),
        };
        if target.action == Action::ReadAll {
            let blocks = target.size.map_or(1, |bytes| bytes.div_ceil(size));
            self.fetch(target, 0..blocks, &mut allowance);
        }
        for &pages in target.action.runs() {
            let blocks = self.blocks(pages, FileSize(target.size.unwrap_or(u64::MAX)));
            self.fetch(target, blocks, &mut allowance);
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
                    self.counts.outcome.prefetched += 1;
                }
            }
            *allowance = allowance.saturating_sub(1);
        }
    }
}
