//! The agent: it wires the probe to the engine, the engine to the workers, and serves the socket.
//!
//! One thread, the event loop, feeds the engine and never touches a file. Each device's workers
//! take their commands from the engine themselves, so that no command waits for that thread.
//!
//! This crate is internal to the `forefetch` binary, and its functions are not a stable interface.

#![forbid(unsafe_code)]

mod agent;
mod event_loop;
mod hints;
mod pools;
mod remote;
mod settings;
mod shared;
mod socket;

pub use engine::Battery;
pub use engine::account::{Account, Program, Status, TableSummary};
pub use engine::watch::WatchMode;

pub use self::agent::{Agent, Error, Options};
pub use self::event_loop::Tap;
pub use self::settings::Settings;
pub use self::socket::{DEFAULT_SOCKET, client, forget};
