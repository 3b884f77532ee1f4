//! Starts the event loop and the socket, and stops them again.

use std::path::PathBuf;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use collector::probe::Probe;
use engine::Name;
use engine::account::{Status, Stored};
use engine::layout::Layout;
use engine::table::Table;

use crate::event_loop::{self, Tap};
use crate::remote::{Message, Origin, Remote};
use crate::settings::Settings;
use crate::socket;

#[derive(Default)]
pub struct Options {
    /// Where to listen for `status`, `push`, `forget` and hints.
    pub socket: Option<PathBuf>,
    pub settings: Settings,
    /// What an earlier run has learned of costs and gains.
    pub account: Stored,
    pub layout: Arc<Layout>,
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
        let (remote, thread) = event_loop::start(
            probe,
            (table, options.account),
            options.settings,
            options.tap,
        )
        .map_err(Error::Start)?;
        let mut agent = Self {
            remote,
            thread: Some(thread),
            server: None,
        };
        agent.set_layout(options.layout);
        let server = listener.map(|listener| listener.serve(agent.remote.clone(), options.forget));
        agent.server = server.transpose().map_err(Error::Start)?;
        Ok(agent)
    }

    /// Returns once `table` is in force, or with false if a pushed one stays. Launches under way
    /// finish with the table they began with, unless the new one is empty: that stops all prefetching.
    pub fn set_table(&self, table: Table) -> bool {
        self.remote.set_table(table, Origin::Trained)
    }

    pub fn set_layout(&self, layout: Arc<Layout>) {
        self.remote.call(|engine, _| engine.set_layout(layout));
    }

    /// Takes the `unwanted` names out of the table in force and out of the status. Returns how many
    /// files have left the table.
    pub fn forget(&self, unwanted: impl Fn(&Name) -> bool) -> usize {
        socket::forget::from_engine(&self.remote, unwanted).unwrap_or(0)
    }

    pub fn set_settings(&self, settings: Settings) {
        self.remote.send(Message::Settings(settings));
    }

    /// Takes in the processor time of training on what was recorded last.
    pub fn record_training(&self, time: Duration) {
        self.remote.send(Message::Trained(time));
    }

    /// What may be stored of the account. With `only_news`, nothing unless a verdict has changed.
    pub fn account(&self, only_news: bool) -> Option<Stored> {
        let (mut account, table) = self.remote.call(move |engine, _| {
            let is_wanted = engine.take_account_news() || !only_news;
            is_wanted.then(|| (engine.stored_account(), engine.table().clone()))
        })??;
        account.keep_known(&table);
        Some(account)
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
