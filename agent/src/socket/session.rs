//! Answers one connection.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use collector::privacy::Pattern;
use engine::Name;
use fetch::privileges;
use rustix::net::UCred;
use store::table;

use super::forget::{FolderId, Handler};
use super::protocol::{Envelope, Reply, Request, VERSION};
use crate::remote::{Origin, Remote};

const MAX_LINE_BYTES: usize = 4096;
/// Room for all the arguments that a command can have.
const MAX_NAMES_BYTES: u64 = 16 << 20;
/// How long a client may take over its request line, over what follows it, and over reading the answer.
const LINE_TIME: Duration = Duration::from_secs(5);
const BODY_TIME: Duration = Duration::from_secs(60);
const STOPPING: &str = "the agent is stopping";

pub fn serve(stream: UnixStream, peer: UCred, remote: &Remote, handler: Option<&Handler>) {
    let request = privileges::parsing_with(privileges::NONE, || read_request(&stream));
    if !matches!(request, Ok(Request::Hint)) {
        privileges::keep(privileges::NONE);
    }
    let outcome = match request {
        Ok(Request::Status) => status(peer, remote),
        Ok(Request::Push { bytes }) => push(&stream, bytes, peer, remote),
        Ok(Request::Forget {
            bytes,
            state,
            patterns,
        }) => forget(&stream, (bytes, patterns), state, peer, handler),
        Ok(Request::Hint) => {
            return crate::hints::serve(&stream, peer, &remote.hints, &|| remote.watch());
        }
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
        status.restrictions.clear();
    }
    Ok(Reply {
        ok: true,
        status: Some(status),
        ..Reply::default()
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
    let bytes =
        read_body(stream, length).map_err(|error| format!("cannot read the table: {error}"))?;
    let table = store::table::decode(&bytes).map_err(rejected)?;
    drop(bytes);
    let (predictor, files) = (table.predictor.clone(), table.files.len());
    remote
        .set_table(table, Origin::Pushed)
        .then_some(())
        .ok_or(STOPPING)?;
    log::debug!("took a table of {files} files ({predictor})");
    Ok(Reply {
        ok: true,
        ..Reply::default()
    })
}

fn forget(
    stream: &UnixStream,
    (length, are_patterns): (u64, bool),
    state: FolderId,
    peer: UCred,
    handler: Option<&Handler>,
) -> Result<Reply, String> {
    if !peer.uid.is_root() {
        return Err("only root may make the service forget; use sudo".into());
    }
    let other_state = |error: &str| Reply {
        error: Some(error.into()),
        other_state: true,
        ..Reply::default()
    };
    let Some(handler) = handler else {
        return Ok(other_state(
            "this agent keeps no trace or table to forget from; only `forefetch run` does",
        ));
    };
    // A killed service leaves its link to the socket, on which another may listen by now.
    if handler.state != state {
        return Ok(other_state("this service runs on another state folder"));
    }
    if length > MAX_NAMES_BYTES {
        return Err(format!(
            "the paths are longer than the limit of {MAX_NAMES_BYTES} bytes"
        ));
    }
    let bytes =
        read_body(stream, length).map_err(|error| format!("cannot read the paths: {error}"))?;
    let names = (bytes.strip_suffix(b"\0"))
        .filter(|_| bytes.len() as u64 == length)
        .ok_or("the paths are cut short")?;
    let pattern = |name: &[u8]| match name {
        _ if are_patterns => Pattern::parse(name).map_err(|error| error.to_string()),
        #[expect(clippy::disallowed_methods, reason = "a pattern is only text")]
        [b'/', ..] => Ok(Pattern::literal(Name::new(name).as_path())),
        _ => Err("a path is not absolute".into()),
    };
    let patterns = names.split(|&byte| byte == 0).map(pattern);
    Ok(Reply {
        ok: true,
        removed: Some((handler.remove)(patterns.collect::<Result<_, _>>()?)?),
        ..Reply::default()
    })
}

/// Reads up to `length` bytes.
fn read_body(stream: &UnixStream, length: u64) -> io::Result<Vec<u8>> {
    let (mut bytes, at) = (Vec::new(), Instant::now() + BODY_TIME);
    Deadline { stream, at }
        .take(length)
        .read_to_end(&mut bytes)?;
    Ok(bytes)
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

#[cfg(test)]
mod tests {
    use rustix::process::Uid;

    use super::super::forget::Removed;
    use super::*;

    fn folder(path: &str) -> FolderId {
        FolderId::of(&std::fs::metadata(path).unwrap())
    }

    /// Asks a service on `/`, which counts the bytes of the names, to forget them from `state`.
    fn ask(uid: u32, state: &str, body: &[u8], is_service: bool) -> Result<Reply, String> {
        let (mut client, server) = UnixStream::pair().unwrap();
        client.write_all(body).unwrap();
        let mut peer = rustix::net::sockopt::socket_peercred(&server).unwrap();
        peer.uid = Uid::from_raw(uid);
        let count = |names: Vec<Pattern>| {
            Ok(Removed {
                events: names
                    .iter()
                    .map(|name| name.text().as_bytes().len() as u64)
                    .sum(),
                table_files: names.len(),
            })
        };
        let handler = is_service.then(|| Handler {
            state: folder("/"),
            remove: Box::new(count),
        });
        forget(
            &server,
            (body.len() as u64, false),
            folder(state),
            peer,
            handler.as_ref(),
        )
    }

    #[test]
    fn names_of_any_bytes_and_of_full_length_reach_the_service() {
        let name = [&b"/\n"[..], &[0xff; 4094], b"\0"].concat();
        let removed = ask(0, "/", &name.repeat(2), true).unwrap().removed.unwrap();
        assert_eq!((removed.table_files, removed.events), (2, 8192));
    }

    #[test]
    fn only_root_can_forget_and_only_whole_absolute_paths() {
        assert!(
            ask(1000, "/", b"/a\0", true)
                .unwrap_err()
                .contains("only root")
        );
        for body in [&b"a\0"[..], b"/a\0\0", b"/a", b""] {
            assert!(ask(0, "/", body, true).is_err());
        }
    }

    #[test]
    fn a_bare_agent_and_the_service_of_another_state_forget_nothing() {
        for (state, is_service) in [("/", false), ("/proc", true)] {
            let reply = ask(0, state, b"/a\0", is_service).unwrap();
            assert!(!reply.ok && reply.other_state && reply.removed.is_none());
        }
    }
}
