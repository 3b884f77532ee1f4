//! Why an agent cannot start.

use std::io;
use std::path::PathBuf;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot listen on {}: {cause}; choose another path with --socket", path.display())]
    Listen { path: PathBuf, cause: io::Error },
    #[error("another agent is listening on {}; stop it, or choose another path with --socket", .0.display())]
    Running(PathBuf),
    #[error(
        "cannot start the agent: {0}; check that /proc is mounted and that no process limit is reached"
    )]
    Start(io::Error),
}
