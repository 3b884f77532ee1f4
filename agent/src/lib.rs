//! The agent: the probe's events and a table in, prefetches out.
//!
//! One thread, the engine, runs the [planner](engine::planner) and never touches a file. Each
//! device has a lane of worker threads that do, so a hung mount holds up only its own lane.
//!
//! This crate is internal to the `forefetch` binary, and its functions are not a stable interface.

mod budget;
mod cache;
mod device;
mod event_loop;
mod hints;

mod lane;
mod memory;
pub mod mounts;
mod power;
mod settings;
mod socket;
mod status;
#[cfg(test)]
mod testing;

use std::io;
use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;

use collector::probe::Probe;
use engine::event::Event;
use engine::table::Table;

pub use self::cache::evict::evict;
pub use self::device::disk_folder;
use self::event_loop::{Command, Remote};
pub use self::settings::{Battery, Settings};
pub use self::socket::{DEFAULT_SOCKET, client, forget};
pub use self::status::{Account, HintAccount, Latency, Program, Status, TableSummary};

/// Receives every batch of events, on the engine's thread. It must not block.
pub type Tap = Box<dyn FnMut(&[Event]) + Send>;

#[derive(Default)]
pub struct Options {
    /// Where to listen for `status`, `push`, `forget` and hints.
    pub socket: Option<PathBuf>,
    pub settings: Settings,
    pub tap: Option<Tap>,
    /// Without one, `forget` is refused.
    pub forget: Option<forget::Handler>,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Listen(#[from] socket::ListenError),
    #[error(
        "cannot start the agent: {0}; check that /proc is mounted and that no process limit is reached"
    )]
    Start(io::Error),
}

/// A running agent. Dropping it stops it.
pub struct Agent {
    remote: Remote,
    engine: Option<JoinHandle<()>>,
    server: Option<socket::Server>,
}

impl Agent {
    /// Returns once triggers are acted on and the socket is served.
    pub fn start(probe: Probe, table: Table, options: Options) -> Result<Self, Error> {
        let listener = options.socket.map(socket::Listener::bind).transpose()?;
        let (remote, engine) =
            event_loop::start(probe, table, options.settings, options.tap).map_err(Error::Start)?;
        let mut agent = Self {
            remote,
            engine: Some(engine),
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

    pub fn set_settings(&self, settings: Settings) {
        self.remote.send(Command::Settings(settings));
    }

    /// Fetches what the table expects after a boot, while the disk has nothing else to do.
    pub fn warm_up(&self) {
        self.remote.send(Command::WarmUp);
    }

    /// The figures so far, or `None` if the engine has failed.
    pub fn status(&self) -> Option<Status> {
        self.remote.status()
    }

    /// Whether the engine is still at work. It ends early only through a fault of its own.
    pub fn is_running(&self) -> bool {
        self.engine
            .as_ref()
            .is_some_and(|engine| !engine.is_finished())
    }

    /// Hands the last events to the tap, detaches the probe and removes the socket.
    pub fn stop(self) {}
}

impl Drop for Agent {
    fn drop(&mut self) {
        self.server = None;
        self.remote.send(Command::Stop);
        // A panic has been printed already.
        let _ = self.engine.take().map(JoinHandle::join);
    }
}

/// Everything behind the agent's locks stays usable after a panic: it is counters and queues.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
