//! The one allocator of memory for prefetched pages, whoever wants them.
//!
//! Each request bids the waiting that it expects to save, already weighted by its probability.
//! The price of a byte rises as the budget fills, so the last room goes to the best bids.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// Up to this share of the budget, memory is free.
const FREE_SHARE: f64 = 0.5;
/// The price of the budget's last byte, in seconds: what reading it again from a quick disk takes.
const TOP_PRICE_S: f64 = 1e-9;

#[derive(Debug, Default)]
pub struct Budget {
    limit: AtomicU64,
    granted: AtomicU64,
}

/// Memory that stays booked until this is dropped.
#[derive(Debug)]
pub struct Grant {
    budget: Arc<Budget>,
    bytes: u64,
}

impl Budget {
    /// Grants that exceed a lowered limit stand; no new ones are made until they are back.
    pub fn set_limit(&self, bytes: u64) {
        self.limit.store(bytes, Relaxed);
    }

    pub fn limit(&self) -> u64 {
        self.limit.load(Relaxed)
    }

    pub fn granted(&self) -> u64 {
        self.granted.load(Relaxed)
    }

    /// Books `bytes`, if there is room and saving `benefit_s` of waiting is worth the price.
    pub fn bid(self: &Arc<Self>, bytes: u64, benefit_s: f64) -> Option<Grant> {
        let limit = self.limit();
        let book = |granted: u64| {
            let total = granted.checked_add(bytes).filter(|&total| total <= limit)?;
            let scarcity = (total as f64 / limit as f64 - FREE_SHARE).max(0.0) / (1.0 - FREE_SHARE);
            (benefit_s > scarcity * TOP_PRICE_S * bytes as f64).then_some(total)
        };
        self.granted.fetch_update(Relaxed, Relaxed, book).ok()?;
        Some(Grant {
            budget: Arc::clone(self),
            bytes,
        })
    }
}

impl Grant {
    /// Gives back part of the memory.
    pub fn release(&mut self, bytes: u64) {
        let bytes = bytes.min(self.bytes);
        self.bytes -= bytes;
        self.budget.granted.fetch_sub(bytes, Relaxed);
    }
}

impl Drop for Grant {
    fn drop(&mut self) {
        self.release(self.bytes);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    #[test]
    fn the_last_room_goes_to_the_better_bid_and_the_limit_holds() {
        let budget = Arc::new(Budget::default());
        budget.set_limit(10 * MIB);
        let mut first = budget.bid(5 * MIB, 1e-6).unwrap();
        assert!(budget.bid(4 * MIB, 1e-6).is_none());
        let second = budget.bid(4 * MIB, 1.0).unwrap();
        assert!(budget.bid(2 * MIB, 1.0).is_none());
        first.release(MIB);
        assert!(budget.bid(2 * MIB, 1.0).is_some());
        drop((first, second));
        assert_eq!(budget.granted(), 0);
    }

    #[test]
    fn nothing_is_granted_for_no_benefit_or_without_a_budget() {
        let budget = Arc::new(Budget::default());
        assert!(budget.bid(4096, 1.0).is_none());
        budget.set_limit(MIB);
        assert!(budget.bid(4096, 0.0).is_none());
    }
}
