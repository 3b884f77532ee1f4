//! Serves streams of [hints](engine::hints).
//!
//! Each connection has a `session` thread, which talks to the client, and a `driver` thread, which
//! feeds the stream with events and readings. Workers with the client's rights do its I/O.

mod driver;
mod protocol;
mod readers;
mod registry;
mod session;

pub use self::registry::Hints;
pub use self::session::serve;
