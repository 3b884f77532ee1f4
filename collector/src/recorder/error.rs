//! Why recording failed.

use store::trace;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Trace(#[from] trace::Error),
    #[error("{cause}; the last {lost} events are lost, so make room and record again")]
    Unwritten { lost: u64, cause: trace::Error },
    #[error("cannot start the recorder: {0}")]
    Start(std::io::Error),
    #[error("the recorder has stopped unexpectedly")]
    Gone,
}
