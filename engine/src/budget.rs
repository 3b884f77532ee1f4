//! Limits that several holders share: the memory for prefetched pages, and users' quotas.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

#[derive(Debug, Default)]
pub struct Budget {
    limit: AtomicU64,
    granted: AtomicU64,
    /// What is granted here counts there too.
    parent: Option<Arc<Budget>>,
}

/// A part of a budget, until this is dropped.
#[derive(Debug)]
pub struct Grant {
    budget: Arc<Budget>,
    amount: u64,
}

impl Budget {
    pub fn new(limit: u64, parent: Option<Arc<Self>>) -> Arc<Self> {
        Arc::new(Self {
            limit: limit.into(),
            granted: 0.into(),
            parent,
        })
    }

    /// Grants that exceed a lowered limit stand; no new ones are made until they are back.
    pub fn set_limit(&self, limit: u64) {
        self.limit.store(limit, Relaxed);
    }

    /// Its own limit or its parent's, whichever is lower.
    pub fn limit(&self) -> u64 {
        let own = self.limit.load(Relaxed);
        self.parent.as_ref().map_or(own, |it| it.limit().min(own))
    }

    pub fn granted(&self) -> u64 {
        self.granted.load(Relaxed)
    }

    pub fn has_room_for(&self, amount: u64) -> bool {
        self.granted() + amount <= self.limit.load(Relaxed)
            && (self.parent.as_ref()).is_none_or(|it| it.has_room_for(amount))
    }

    /// Takes `amount`, if there is room for it.
    pub fn take(self: &Arc<Self>, amount: u64) -> Option<Grant> {
        let mut grant = self.empty_grant();
        grant.grow(amount).then_some(grant)
    }

    pub fn empty_grant(self: &Arc<Self>) -> Grant {
        Grant {
            budget: Arc::clone(self),
            amount: 0,
        }
    }

    fn add(&self, amount: u64) -> bool {
        let limit = self.limit.load(Relaxed);
        let within = |granted: u64| granted.checked_add(amount).filter(|&sum| sum <= limit);
        if self.granted.fetch_update(Relaxed, Relaxed, within).is_err() {
            return false;
        }
        let fits = self.parent.as_ref().is_none_or(|it| it.add(amount));
        if !fits {
            self.granted.fetch_sub(amount, Relaxed);
        }
        fits
    }

    fn subtract(&self, amount: u64) {
        self.granted.fetch_sub(amount, Relaxed);
        self.parent.iter().for_each(|it| it.subtract(amount));
    }
}

impl Grant {
    /// Takes `amount` more, and says whether there was room.
    pub fn grow(&mut self, amount: u64) -> bool {
        let fits = self.budget.add(amount);
        self.amount += if fits { amount } else { 0 };
        fits
    }

    /// Takes over another grant of the same budget.
    pub fn absorb(&mut self, mut other: Self) {
        debug_assert!(Arc::ptr_eq(&self.budget, &other.budget));
        self.amount += std::mem::take(&mut other.amount);
    }

    /// Gives back `amount`, or all that it has.
    pub fn release(&mut self, amount: u64) {
        self.shrink_to(self.amount.saturating_sub(amount));
    }

    pub fn shrink_to(&mut self, amount: u64) {
        let excess = self.amount.saturating_sub(amount);
        self.amount -= excess;
        self.budget.subtract(excess);
    }
}

impl Drop for Grant {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_grant_needs_room_in_the_parent_too_and_goes_back_to_both() {
        let parent = Budget::new(10, None);
        let [first, second] = [8, 8].map(|limit| Budget::new(limit, Some(parent.clone())));
        let mut grant = first.take(7).unwrap();
        assert!(!grant.grow(2) && second.take(4).is_none());
        assert_eq!(second.granted(), 0);
        grant.release(1);
        assert!(second.take(4).is_some());
        drop(grant);
        assert_eq!((parent.granted(), first.granted()), (0, 0));
    }
}
