//! The memory that a stream has booked for pages that are fetched and not yet read.

use std::collections::VecDeque;
use std::sync::Arc;

use super::quota::{self, Share, Total};
use crate::budget::{Budget, Grant};

pub struct Booking {
    budget: Arc<Budget>,
    quota: Share,
    grants: VecDeque<(Grant, u64)>,
    bytes: u64,
}

impl Booking {
    pub fn new(budget: Arc<Budget>, quota: &Total) -> Self {
        Self {
            budget,
            quota: quota.share(),
            grants: VecDeque::new(),
            bytes: 0,
        }
    }

    /// Bids against other streams and the learned predictions, within the user's quota.
    pub fn bid(&mut self, bytes: u64, benefit_s: f64) -> bool {
        let grant = self.budget.bid(bytes, benefit_s);
        let Some(grant) = grant.filter(|_| self.quota.take(bytes, quota::AHEAD_BYTES)) else {
            return false;
        };
        self.grants.push_back((grant, bytes));
        self.bytes += bytes;
        true
    }

    pub fn shrink_to(&mut self, bytes: u64) {
        while self.bytes > bytes
            && let Some((grant, left)) = self.grants.front_mut()
        {
            let part = (self.bytes - bytes).min(*left);
            grant.release(part);
            *left -= part;
            self.bytes -= part;
            self.grants.pop_front_if(|(_, left)| *left == 0);
        }
        self.quota.shrink_to(self.bytes);
    }
}
