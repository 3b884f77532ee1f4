//! Watching closely only while that can pay.
//!
//! The probe's system call and page fault tracepoints slow every process down. At rest they are
//! detached, and the probe reports only forks, execs, exits and misses. The exec of a command that
//! is not known yet ends the rest, and so do misses, once they are worth more waiting than watching
//! their program has lately cost in vain. The exec of a learned program has its samples checked, if a
//! learned file has lost a page since the last time and its checks have not been in vain either.
//! [`Watch`] stands between the probe and the engine, decides when to attach and detach, and says
//! which events are worth recording.

mod commands;
mod control;
mod launches;
mod session;
#[cfg(test)]
mod tests;

pub use self::control::{Control, Silence, WatchMode};
pub use self::session::Watch;
