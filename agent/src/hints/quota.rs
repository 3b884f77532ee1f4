//! What one user's streams may take, all together.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// Hints that the agent holds. One for a new file takes some 400 bytes.
pub const HINTS: u64 = 100_000;
/// The bytes of their files' names.
pub const NAME_BYTES: u64 = 32 << 20;
/// Bytes that have been fetched and not read yet.
pub const AHEAD_BYTES: u64 = 1 << 30;
/// Workers, those stuck on a hung mount included.
pub const WORKERS: u64 = 128;

#[derive(Clone, Debug, Default)]
pub struct Usage {
    pub hints: Total,
    pub name_bytes: Total,
    pub ahead_bytes: Total,
    pub workers: Total,
}

#[derive(Clone, Debug, Default)]
pub struct Total(Arc<AtomicU64>);

/// One holder's part of a [`Total`]. Dropping it gives the part back.
#[derive(Debug)]
pub struct Share {
    total: Total,
    own: u64,
}

impl Usage {
    pub fn is_held(&self) -> bool {
        [&self.hints, &self.workers]
            .iter()
            .any(|total| Arc::strong_count(&total.0) > 1)
    }
}

impl Total {
    pub fn share(&self) -> Share {
        Share {
            total: self.clone(),
            own: 0,
        }
    }
}

impl Share {
    /// Takes `amount` more, unless that brings the total over `limit`.
    pub fn take(&mut self, amount: u64, limit: u64) -> bool {
        let within = |total: u64| Some(total + amount).filter(|&total| total <= limit);
        let taken = self.total.0.fetch_update(Relaxed, Relaxed, within).is_ok();
        self.own += if taken { amount } else { 0 };
        taken
    }

    pub fn shrink_to(&mut self, amount: u64) {
        let excess = self.own.saturating_sub(amount);
        self.own -= excess;
        self.total.0.fetch_sub(excess, Relaxed);
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}
