//! One simulated host: programs, a prefetcher, a cache and a device, on one clock.
//!
//! Calls are replayed in the order of the trace. A thread that waits holds up its own next call;
//! other threads go on meanwhile, so their requests meet in the queue. Once the wait is over it
//! shifts all that follows, and waits that overlap shift it once.

mod agent;
mod counts;
mod execute;
mod immediate;
mod read;
mod state;

pub(super) use self::counts::Counts;
pub(super) use self::state::Machine;
