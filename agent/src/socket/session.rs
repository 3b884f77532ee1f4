//! Answers one connection.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use rustix::net::UCred;
use store::table;

use super::{Envelope, Reply, Request, VERSION};
use crate::remote::Remote;

const MAX_LINE_BYTES: usize = 4096;
/// How long a client may take over its request line, over a table, and over reading the answer.
const LINE_TIME: Duration = Duration::from_secs(5);
const TABLE_TIME: Duration = Duration::from_secs(60);
const STOPPING: &str = "the agent is stopping";

pub fn serve(stream: UnixStream, peer: UCred, remote: &Remote) {
    let outcome = match read_request(&stream) {
        Ok(Request::Status) => status(peer, remote),
        Ok(Request::Push { bytes }) => push(&stream, bytes, peer, remote),
        Ok(Request::Hint) => return crate::hints::serve(&stream, peer, &remote.hints),
        Err(error) => Err(error),
    };
    match outcome {
        Ok(reply) => answer(&stream, &reply),
        Err(error) => refuse(&stream, &error),
    }
}

pub fn refuse(stream: &UnixStream, error: &str) {
    answer(
        stream,
        &Reply {
            error: Some(error.to_owned()),
            ..Reply::default()
        },
    );
}

/// A client that has gone, or does not read, loses its answer and nothing else.
fn answer(mut stream: &UnixStream, reply: &Reply) {
    let mut line = serde_json::to_vec(reply).unwrap_or_default();
    line.push(b'\n');
    let _ = stream
        .set_write_timeout(Some(LINE_TIME))
        .and_then(|()| stream.write_all(&line));
}

fn status(peer: UCred, remote: &Remote) -> Result<Reply, String> {
    let mut status = remote.status().ok_or(STOPPING)?;
    if !peer.uid.is_root() {
        status.programs.clear();
    }
    Ok(Reply {
        ok: true,
        status: Some(status),
        error: None,
    })
}

fn push(stream: &UnixStream, length: u64, peer: UCred, remote: &Remote) -> Result<Reply, String> {
    if !peer.uid.is_root() {
        return Err("only root may push a table; use sudo".into());
    }
    let rejected = |problem| format!("the table was rejected and the old one stays: {problem}");
    if length > table::MAX_BYTES {
        return Err(rejected(table::Problem::TooLarge));
    }
    let mut bytes = Vec::new();
    let body = Deadline {
        stream,
        at: Instant::now() + TABLE_TIME,
    };
    body.take(length)
        .read_to_end(&mut bytes)
        .map_err(|error| format!("cannot read the table: {error}"))?;
    let table = store::table::decode(&bytes).map_err(rejected)?;
    drop(bytes);
    let (predictor, files) = (table.predictor.clone(), table.files.len());
    remote.set_table(table).then_some(()).ok_or(STOPPING)?;
    log::debug!("took a table of {files} files ({predictor})");
    Ok(Reply {
        ok: true,
        ..Reply::default()
    })
}

/// Reads the first line, and not a byte of what follows it.
fn read_request(stream: &UnixStream) -> Result<Request, String> {
    let mut reader = Deadline {
        stream,
        at: Instant::now() + LINE_TIME,
    };
    let (mut line, mut byte) = (Vec::new(), [0]);
    while byte != *b"\n" {
        if line.len() == MAX_LINE_BYTES {
            return Err(format!(
                "the request is longer than the limit of {MAX_LINE_BYTES} bytes"
            ));
        }
        reader
            .read_exact(&mut byte)
            .map_err(|error| format!("no whole request line came: {error}"))?;
        line.extend(byte);
    }
    let malformed = |error| format!("the request is malformed: {error}");
    let value: serde_json::Value = serde_json::from_slice(&line).map_err(malformed)?;
    if let Some(version) = value["version"]
        .as_u64()
        .filter(|&version| version != u64::from(VERSION))
    {
        return Err(format!(
            "the request has protocol version {version}, and this agent speaks {VERSION}; restart it after an upgrade"
        ));
    }
    serde_json::from_value(value)
        .map(|envelope: Envelope| envelope.request)
        .map_err(malformed)
}

/// A reader that fails at a fixed time, however slowly the bytes trickle.
struct Deadline<'a> {
    stream: &'a UnixStream,
    at: Instant,
}

impl Read for Deadline<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let left = self
            .at
            .checked_duration_since(Instant::now())
            .filter(|left| !left.is_zero());
        self.stream
            .set_read_timeout(Some(left.ok_or(io::ErrorKind::TimedOut)?))?;
        self.stream
            .read(buffer)
            .map_err(|error| match error.kind() {
                io::ErrorKind::WouldBlock => io::ErrorKind::TimedOut.into(),
                _ => error,
            })
    }
}
