//! The control socket.
//!
//! A client sends one line of JSON and gets one back. After the line of a `push` comes the table
//! itself, so the agent never opens a path for a client.

pub mod client;
mod listener;
mod session;

pub use forefetch_hint::DEFAULT_SOCKET;
use serde::{Deserialize, Serialize};

pub use self::listener::{Listener, Server};

const VERSION: u32 = 1;

#[derive(Debug, Serialize, Deserialize)]
struct Envelope {
    version: u32,
    #[serde(flatten)]
    request: Request,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "request", rename_all = "lowercase")]
enum Request {
    Status,
    /// The connection goes on as a stream of [hints](crate::hints).
    Hint,
    /// A table of so many bytes follows.
    Push {
        bytes: u64,
    },
}

#[derive(Debug, Default, Serialize, Deserialize)]
struct Reply {
    ok: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    status: Option<crate::Status>,
}
