//! The control socket.
//!
//! A client sends one line of JSON and gets one back. After the line of a `push` comes the table
//! itself, so the agent never opens a path for a client. After that of a `forget` come the names,
//! which need not be UTF-8.

pub mod client;
pub mod forget;
mod listener;
mod protocol;
mod session;

pub use forefetch_hint::DEFAULT_SOCKET;

pub use self::listener::{ListenError, Listener, Server};
