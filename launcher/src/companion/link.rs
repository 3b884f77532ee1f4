//! The few messages between a process that is about to become the command, and the one beside it.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::retry_on_intr;
use rustix::net::{AddressFamily, SendFlags, SocketFlags, SocketType, send, socketpair};
use rustix::process::{PTracer, Pid, getpid, set_ptracer};

const READY: u8 = 0;
/// A sentence follows.
const FAILED: u8 = 1;
/// The tracer's id follows. It is answered with [`READY`].
const MAY_I_TRACE: u8 = 2;

pub struct Link(OwnedFd);

#[derive(Debug, PartialEq)]
pub enum Answer {
    Ready,
    /// Ready, and tracing this process.
    Traced,
    Failed(String),
    /// The other end has been closed.
    Gone,
    Late,
}

impl Link {
    pub fn pair() -> io::Result<(Self, Self)> {
        let (one, other) = socketpair(
            AddressFamily::UNIX,
            SocketType::SEQPACKET,
            SocketFlags::CLOEXEC,
            None,
        )?;
        Ok((Self(one), Self(other)))
    }

    /// Lets the command start.
    pub fn ready(&self) {
        self.send(READY, &[]);
    }

    pub fn fail(&self, problem: &str) {
        self.send(FAILED, problem.as_bytes());
    }

    /// Yama lets a process trace only its descendants, and those that have named it. Returns
    /// whether the other is still waiting.
    pub fn ask_to_trace(&self) -> bool {
        self.send(MAY_I_TRACE, &getpid().as_raw_pid().to_ne_bytes());
        self.wait(None) == Answer::Ready
    }

    pub fn wait(&self, patience: Option<Duration>) -> Answer {
        let timeout = patience.and_then(|it| it.try_into().ok());
        let mut fds = [PollFd::new(&self.0, PollFlags::IN)];
        if retry_on_intr(|| poll(&mut fds, timeout.as_ref())) == Ok(0) {
            return Answer::Late;
        }
        let mut message = [0; 8192];
        let length = retry_on_intr(|| rustix::io::read(&self.0, &mut message)).unwrap_or(0);
        match message[..length] {
            [READY] => Answer::Ready,
            [FAILED, ref text @ ..] => Answer::Failed(String::from_utf8_lossy(text).into()),
            [MAY_I_TRACE, a, b, c, d] => {
                let tracer = Pid::from_raw(i32::from_ne_bytes([a, b, c, d]));
                let _without_yama = tracer.map(|it| set_ptracer(PTracer::ProcessID(it)));
                self.ready();
                match self.wait(patience) {
                    Answer::Ready => Answer::Traced,
                    other => other,
                }
            }
            _ => Answer::Gone,
        }
    }

    fn send(&self, kind: u8, rest: &[u8]) {
        let _no_longer_waiting = send(&self.0, &[&[kind], rest].concat(), SendFlags::NOSIGNAL);
    }
}

impl AsFd for Link {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
