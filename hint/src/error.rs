use std::io;
use std::path::PathBuf;

/// Why hints did not reach the agent.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Nothing listens on the socket.
    #[error("no agent is listening on {}; start one with `forefetch run`", socket.display())]
    #[non_exhaustive]
    NoAgent {
        /// The socket that was tried.
        socket: PathBuf,
    },
    /// The user has used up a quota. The stream stays usable, and reading makes room.
    #[error("{reason}")]
    #[non_exhaustive]
    Quota {
        /// How many of the call's hints, from the first on, the agent took.
        accepted: usize,
        /// Which quota it was, and its size.
        reason: String,
    },
    /// The agent turned the request down, for the reason given.
    #[error("the agent refused: {0}")]
    Refused(String),
    /// No file can have this name: it is empty, too long or holds a NUL. The hints before it
    /// were sent.
    #[error("{0:?} cannot be the name of a file")]
    BadPath(PathBuf),
    /// The connection failed or timed out, and the stream is over.
    #[error("cannot talk to the agent: {0}")]
    Io(io::Error),
}
