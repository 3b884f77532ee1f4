use std::io::{self, BufRead, BufReader, ErrorKind, Read};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use rustix::io::Errno;
use rustix::net::{self, AddressFamily, SendFlags, SocketAddrUnix, SocketFlags, SocketType};
use serde::Deserialize;

use crate::{Error, Hint};

/// Where the agent listens, unless it was started with `--socket`.
pub const DEFAULT_SOCKET: &str = "/run/forefetch/agent.sock";

/// How long a stuck agent can hold the program up.
const TIMEOUT: Duration = Duration::from_secs(5);
/// Small enough that the agent starts on a long list while the rest is being sent.
const BATCH_BYTES: usize = 64 << 10;
const LONGEST_ANSWER: u64 = 64 << 10;

/// An ordered list of future reads, held by the agent. Dropping it cancels what is left.
#[derive(Debug)]
pub struct Stream {
    socket: BufReader<UnixStream>,
}

#[derive(Deserialize)]
struct Answer {
    ok: bool,
    #[serde(default)]
    error: String,
    #[serde(default)]
    code: String,
    #[serde(default)]
    accepted: usize,
    #[serde(default)]
    pending: usize,
}

impl Stream {
    /// Opens a stream to the agent at [`DEFAULT_SOCKET`].
    pub fn connect() -> Result<Self, Error> {
        Self::connect_to(DEFAULT_SOCKET)
    }

    /// Opens a stream to the agent that listens on `socket`.
    pub fn connect_to(socket: impl AsRef<Path>) -> Result<Self, Error> {
        let socket = socket.as_ref();
        let connection = connect_socket(socket).map_err(|error| match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => Error::NoAgent {
                socket: socket.into(),
            },
            _ => Error::Io(error),
        })?;
        let mut stream = Self {
            socket: BufReader::new(connection),
        };
        stream.ask(r#"{"version":1,"request":"hint"}"#, Some(TIMEOUT))?;
        Ok(stream)
    }

    /// Adds `hints` to the end of the list. It does not wait for any disk.
    ///
    /// Hint data once for each time that it will be read: that tells the agent what to keep
    /// when memory is short.
    pub fn extend(&mut self, hints: impl IntoIterator<Item = Hint>) -> Result<(), Error> {
        let mut hints = hints.into_iter().peekable();
        let mut sent = 0;
        while hints.peek().is_some() {
            let (batch, bad) = next_batch(&mut hints);
            let request = format!(r#"{{"op":"add","hints":[{}]}}"#, batch.join(","));
            let mut answer = self.ask(&request, Some(TIMEOUT));
            if let Err(Error::Quota { accepted, .. }) = &mut answer {
                *accepted += sent;
            }
            answer?;
            bad.map_or(Ok(()), Err)?;
            sent += batch.len();
        }
        Ok(())
    }

    /// Withdraws every hint given so far. New ones may follow.
    pub fn cancel(&mut self) -> Result<(), Error> {
        self.ask(r#"{"op":"cancel"}"#, Some(TIMEOUT)).map(drop)
    }

    /// How many hints the agent still expects to be read.
    pub fn pending(&mut self) -> Result<usize, Error> {
        Ok(self.ask(r#"{"op":"pending"}"#, Some(TIMEOUT))?.pending)
    }

    /// Has the agent fetch the whole list now, for a reader that it cannot follow, and waits
    /// for as long as that takes. The list is empty afterwards.
    pub fn load(&mut self) -> Result<(), Error> {
        self.ask(r#"{"op":"load"}"#, None).map(drop)
    }

    fn ask(&mut self, request: &str, timeout: Option<Duration>) -> Result<Answer, Error> {
        let answer = self.exchange(request, timeout).map_err(|error| {
            // An answer that came late would be taken for the next request's.
            let _already_closed = self.socket.get_ref().shutdown(Shutdown::Both);
            Error::Io(match error.kind() {
                ErrorKind::WouldBlock => ErrorKind::TimedOut.into(),
                _ => error,
            })
        })?;
        match (answer.ok, answer.code.as_str()) {
            (true, _) => Ok(answer),
            (false, "quota") => Err(Error::Quota {
                accepted: answer.accepted,
                reason: answer.error,
            }),
            (false, _) => Err(Error::Refused(answer.error)),
        }
    }

    fn exchange(&mut self, request: &str, timeout: Option<Duration>) -> io::Result<Answer> {
        self.socket.get_ref().set_read_timeout(timeout)?;
        match send(self.socket.get_ref(), format!("{request}\n").as_bytes()) {
            // An agent that hangs up says why first.
            Ok(()) | Err(Errno::PIPE) => {}
            Err(error) => return Err(error.into()),
        }
        let mut line = Vec::new();
        let mut bounded = self.socket.by_ref().take(LONGEST_ANSWER);
        if bounded.read_until(b'\n', &mut line)? == 0 {
            return Err(io::Error::new(ErrorKind::UnexpectedEof, "it has stopped"));
        }
        Ok(serde_json::from_slice(&line)?)
    }
}

/// Encodes hints until there is a request's worth, or one of them cannot be encoded.
fn next_batch(hints: &mut impl Iterator<Item = Hint>) -> (Vec<String>, Option<Error>) {
    let (mut batch, mut bytes) = (Vec::new(), 0);
    while bytes < BATCH_BYTES {
        match hints.next().map(|hint| hint.encode()) {
            None => break,
            Some(Err(error)) => return (batch, Some(error)),
            Some(Ok(hint)) => {
                bytes += hint.len();
                batch.push(hint);
            }
        }
    }
    (batch, None)
}

/// Sets the timeout first, because connecting blocks while a stopped agent's backlog is full.
fn connect_socket(path: &Path) -> io::Result<UnixStream> {
    let flags = SocketFlags::CLOEXEC;
    let socket = net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
    let socket = UnixStream::from(socket);
    socket.set_write_timeout(Some(TIMEOUT))?;
    let address = SocketAddrUnix::new(path)?;
    rustix::io::retry_on_intr(|| net::connect(&socket, &address))?;
    Ok(socket)
}

/// Never raises SIGPIPE, which the host program may not ignore.
fn send(socket: &UnixStream, mut bytes: &[u8]) -> Result<(), Errno> {
    while !bytes.is_empty() {
        let sent = rustix::io::retry_on_intr(|| net::send(socket, bytes, SendFlags::NOSIGNAL))?;
        bytes = &bytes[sent..];
    }
    Ok(())
}
