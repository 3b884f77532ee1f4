//! Starts the event loop and the socket, and stops them again.

use std::path::PathBuf;
use std::thread::JoinHandle;

use collector::probe::Probe;
use engine::Name;
use engine::account::Status;
use engine::table::Table;

use crate::event_loop::{self, Tap};
use crate::remote::{Message, Remote};
use crate::settings::Settings;
use crate::socket;

#[derive(Default)]
pub struct Options {
    /// Where to listen for `status`, `push`, `forget` and hints.
    pub socket: Option<PathBuf>,
    pub settings: Settings,
    pub tap: Option<Tap>,
    /// Without one, `forget` is refused.
    pub forget: Option<socket::forget::Handler>,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Listen(#[from] socket::ListenError),
    #[error(
        "cannot start the agent: {0}; check that /proc is mounted and that no process limit is reached"
    )]
    Start(std::io::Error),
}

/// A running agent. Dropping it stops it.
pub struct Agent {
    remote: Remote,
    thread: Option<JoinHandle<()>>,
    server: Option<socket::Server>,
}

impl Agent {
    /// Returns once triggers are acted on and the socket is served.
    pub fn start(probe: Probe, table: Table, options: Options) -> Result<Self, Error> {
        let listener = options.socket.map(socket::Listener::bind).transpose()?;
        let (remote, thread) =
            event_loop::start(probe, table, options.settings, options.tap).map_err(Error::Start)?;
        let mut agent = Self {
            remote,
            thread: Some(thread),
            server: None,
        };
        let server = listener.map(|listener| listener.serve(agent.remote.clone(), options.forget));
        agent.server = server.transpose().map_err(Error::Start)?;
        Ok(agent)
    }

    /// Returns once `table` is in force. Launches under way finish with the table they began with,
    /// unless the new one is empty: that stops all prefetching.
    pub fn set_table(&self, table: Table) {
        self.remote.set_table(table);
    }

    /// Takes the `unwanted` names out of the table in force and out of the status. Returns how many
    /// files have left the table.
    pub fn forget(&self, unwanted: impl Fn(&Name) -> bool) -> usize {
        socket::forget::from_engine(&self.remote, unwanted).unwrap_or(0)
    }

    pub fn set_settings(&self, settings: Settings) {
        self.remote.send(Message::Settings(settings));
    }

    /// Fetches what the table expects after a boot, while the disk has nothing else to do.
    pub fn warm_up(&self) {
        self.remote.send(Message::WarmUp);
    }

    /// The figures so far, or `None` if the event loop has failed.
    pub fn status(&self) -> Option<Status> {
        self.remote.status()
    }

    /// Whether the event loop is still at work. It ends early only through a fault of its own.
    pub fn is_running(&self) -> bool {
        self.thread
            .as_ref()
            .is_some_and(|thread| !thread.is_finished())
    }

    /// Hands the last events to the tap, detaches the probe and removes the socket.
    pub fn stop(self) {}
}

impl Drop for Agent {
    fn drop(&mut self) {
        self.server = None;
        self.remote.send(Message::Stop);
        // A panic has been printed already.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
