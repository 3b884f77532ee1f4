//! A limit on a rate, with room for a burst.

use std::time::Duration;

use crate::time::{after, since};

/// It may be overdrawn, since a cost is often known only afterwards.
#[derive(Clone, Debug)]
pub struct TokenBucket {
    capacity: f64,
    per_second: f64,
    tokens: f64,
    at_ns: i64,
}

impl TokenBucket {
    /// It starts full.
    pub fn new(capacity: f64, per_second: f64) -> Self {
        Self {
            capacity,
            per_second,
            tokens: capacity,
            at_ns: 0,
        }
    }

    pub fn tokens(&self, now_ns: i64) -> f64 {
        let earned = since(self.at_ns, now_ns).as_secs_f64() * self.per_second;
        (self.tokens + earned).min(self.capacity)
    }

    /// A negative cost gives tokens back.
    pub fn spend(&mut self, cost: f64, now_ns: i64) {
        self.tokens = self.tokens(now_ns) - cost;
        self.at_ns = self.at_ns.max(now_ns);
    }

    /// From when on it holds `tokens`.
    pub fn holds_at_ns(&self, tokens: f64) -> i64 {
        let wait_s = (tokens - self.tokens).max(0.0) / self.per_second;
        after(self.at_ns, Duration::from_secs_f64(wait_s))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_overdraft_is_waited_off_and_savings_are_capped() {
        let (mut bucket, later_ns) = (TokenBucket::new(3.0, 0.5), 100_000_000_000);
        bucket.spend(2.0, later_ns);
        assert_eq!(bucket.holds_at_ns(0.0), later_ns);
        bucket.spend(2.0, later_ns);
        assert_eq!(bucket.holds_at_ns(0.0), later_ns + 2_000_000_000);
    }
}
