//! The connection's thread: lines in, answers out. A client that stalls holds up only this.

use std::io::{self, BufReader};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;

use fetch::{Peer, privileges};
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::net::UCred;

use super::driver::Driver;
use super::protocol::{self, Answer, Request};
use super::registry::{Hints, Link, Message};

/// How long a client may leave its answers unread.
const WRITE_TIME: Duration = Duration::from_secs(5);
/// How soon a client that hangs up in the middle of a request is noticed.
const HANG_UP_CHECK: Duration = Duration::from_millis(50);

/// Answers the first line of `socket`, which has been read, and serves the stream to its end.
/// `watch` returns when the probe reports reads, and the streams have been given those so far.
pub fn serve(socket: &UnixStream, credentials: UCred, hints: &Arc<Hints>, watch: &dyn Fn()) {
    let opened = (socket.set_read_timeout(None))
        .and_then(|()| socket.set_write_timeout(Some(WRITE_TIME)))
        .and_then(|()| open(socket, credentials, hints));
    privileges::keep(privileges::NONE);
    let _client_has_gone = match opened {
        Ok(link) => {
            let ended = exchange(socket, &link, watch);
            // The reader's last reads must not count as waste.
            if link.has_hints.load(Relaxed) {
                watch();
            }
            let _already_ended = link.inbox.send(Message::End);
            ended
        }
        Err(error) => Answer::refusal("unavailable", error).send(socket),
    };
}

fn open(socket: &UnixStream, credentials: UCred, hints: &Arc<Hints>) -> io::Result<Arc<Link>> {
    let peer = Peer::of(socket, credentials)?;
    let (inbox, messages) = mpsc::channel();
    let link = Arc::new(Link {
        inbox,
        cgroups: std::fs::read_to_string(format!("/proc/{}/cgroup", peer.pid)).unwrap_or_default(),
        backlog: 0.into(),
        has_hints: false.into(),
        has_missed_events: false.into(),
    });
    let driver = Driver::new(hints, &link, peer).map_err(|error| {
        io::Error::other(format!(
            "it cannot open files with your rights ({error}); it needs CAP_SETUID, CAP_SETGID and CAP_SYS_PTRACE"
        ))
    })?;
    let registration = Registration {
        hints: Arc::clone(hints),
        link: Arc::clone(&link),
        socket: socket.try_clone()?,
    };
    if !hints.register(&link) {
        return Err(io::Error::other("it is stopping"));
    }
    std::thread::Builder::new()
        .name("forefetch-hints".into())
        .spawn(move || {
            privileges::keep(privileges::WATCHING);
            driver.run(&messages);
            drop(registration);
            collector::release_freed_memory();
        })?;
    Ok(link)
}

/// However a stream's thread ends, the agent forgets it and the connection's thread stops reading.
struct Registration {
    hints: Arc<Hints>,
    link: Arc<Link>,
    socket: UnixStream,
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.hints.unregister(&self.link);
        let _already_closed = self.socket.shutdown(Shutdown::Read);
    }
}

fn exchange(socket: &UnixStream, link: &Link, watch: &dyn Fn()) -> io::Result<()> {
    Answer::ok().send(socket)?;
    let mut input = BufReader::new(socket);
    while let Some(request) = protocol::receive(&mut input) {
        let (reply, answer) = mpsc::channel();
        if matches!(request, Ok(Request::Add { .. })) && !link.has_hints.load(Relaxed) {
            watch();
        }
        match request {
            Ok(request) => drop(link.inbox.send(Message::Request(request, reply))),
            Err(refusal) => return refusal.send(socket),
        }
        let Some(answer) = wait(socket, &answer) else {
            break;
        };
        answer.send(socket)?;
    }
    Ok(())
}

/// `None` if the stream ends first, or the client does.
fn wait(socket: &UnixStream, answer: &Receiver<Answer>) -> Option<Answer> {
    loop {
        match answer.recv_timeout(HANG_UP_CHECK) {
            Err(RecvTimeoutError::Timeout) => {}
            received => return received.ok(),
        }
        let mut hang_up = [PollFd::new(socket, PollFlags::empty())];
        if rustix::event::poll(&mut hang_up, Some(&Timespec::default()))
            .is_ok_and(|ready| ready > 0)
        {
            return None;
        }
    }
}
