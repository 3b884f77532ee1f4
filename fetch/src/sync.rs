//! Locking without regard to poison.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// A worker's panic must not stop the others: what lies behind the locks stays usable.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
