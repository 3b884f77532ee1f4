//! Talking to a running agent.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use collector::privacy::Pattern;
use engine::table::Table;

use super::forget::{FolderId, Removed};
use super::protocol::{Envelope, Reply, Request, VERSION};
use crate::Status;

const STATUS_TIME: Duration = Duration::from_secs(10);
const PUSH_TIME: Duration = Duration::from_secs(60);
const MAX_REPLY_BYTES: u64 = 16 << 20;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("no agent is listening on {}: {cause}; start one with `forefetch agent`, or name its socket with --socket", path.display())]
    NoAgent { path: PathBuf, cause: io::Error },
    #[error("no answer came from the agent on {}: {cause}; check its log, and that this is its socket", path.display())]
    NoAnswer { path: PathBuf, cause: io::Error },
    #[error("the agent refused: {0}")]
    Refused(String),
    /// It does not run on the state that a `forget` names.
    #[error("the agent refused: {0}")]
    OtherState(String),
}

pub fn status(socket: &Path) -> Result<Status, Error> {
    let reply = exchange(socket, Request::Status, &[], Some(STATUS_TIME))?;
    reply.status.ok_or_else(|| incomplete(socket))
}

/// Returns once `table` is in force.
pub fn push(socket: &Path, table: &Table) -> Result<(), Error> {
    let body = store::table::encode(table);
    exchange(
        socket,
        Request::Push {
            bytes: body.len() as u64,
        },
        &body,
        Some(PUSH_TIME),
    )
    .map(drop)
}

/// Has the service that runs on `state` remove what `patterns` cover.
pub fn forget(socket: &Path, state: FolderId, patterns: &[Pattern]) -> Result<Removed, Error> {
    let ended = patterns.iter().flat_map(|it| [it.text().as_bytes(), b"\0"]);
    let body: Vec<u8> = ended.flatten().copied().collect();
    let request = Request::Forget {
        bytes: body.len() as u64,
        state,
        patterns: true,
    };
    // Rewriting a large trace takes as long as it takes.
    let reply = exchange(socket, request, &body, None)?;
    reply.removed.ok_or_else(|| incomplete(socket))
}

fn incomplete(socket: &Path) -> Error {
    Error::NoAnswer {
        path: socket.into(),
        cause: io::ErrorKind::InvalidData.into(),
    }
}

fn exchange(
    socket: &Path,
    request: Request,
    body: &[u8],
    timeout: Option<Duration>,
) -> Result<Reply, Error> {
    let stream = UnixStream::connect(socket).map_err(|cause| Error::NoAgent {
        path: socket.into(),
        cause,
    })?;
    let reply =
        send_and_receive(&stream, request, body, timeout).map_err(|cause| Error::NoAnswer {
            path: socket.into(),
            cause,
        })?;
    match reply.ok {
        true => Ok(reply),
        false if reply.other_state => Err(Error::OtherState(reply.error.unwrap_or_default())),
        false => Err(Error::Refused(reply.error.unwrap_or_default())),
    }
}

fn send_and_receive(
    mut stream: &UnixStream,
    request: Request,
    body: &[u8],
    timeout: Option<Duration>,
) -> io::Result<Reply> {
    stream.set_read_timeout(timeout)?;
    stream.set_write_timeout(timeout)?;
    let mut line = serde_json::to_vec(&Envelope {
        version: VERSION,
        request,
    })?;
    line.push(b'\n');
    // A refusal comes without the body being read, and says more than the broken pipe does.
    let sent = stream
        .write_all(&line)
        .and_then(|()| stream.write_all(body));
    line.clear();
    let received = BufReader::new(stream.take(MAX_REPLY_BYTES)).read_until(b'\n', &mut line);
    serde_json::from_slice(&line)
        .map_err(|error| sent.err().or(received.err()).unwrap_or(error.into()))
}
