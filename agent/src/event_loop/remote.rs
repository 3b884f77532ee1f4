//! How other threads reach the engine.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::{Arc, mpsc};

use engine::planner::Planner;
use engine::table::Table;
use rustix::event::EventfdFlags;

use crate::hints::Hints;
use crate::{Settings, Status};

pub enum Command {
    /// Answered with the planners that it made obsolete.
    Table(Box<Planner>, mpsc::Sender<Vec<Planner>>),
    Settings(Settings),
    WarmUp,
    Status(mpsc::Sender<Status>),
    Stop,
}

#[derive(Clone)]
pub struct Remote {
    commands: mpsc::Sender<Command>,
    /// Wakes the engine from its poll.
    bell: Arc<OwnedFd>,
    pub hints: Arc<Hints>,
}

impl Remote {
    pub(super) fn new(
        hints: Arc<Hints>,
    ) -> io::Result<(Self, mpsc::Receiver<Command>, Arc<OwnedFd>)> {
        let bell = Arc::new(rustix::event::eventfd(
            0,
            EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK,
        )?);
        let (commands, receiver) = mpsc::channel();
        Ok((
            Self {
                commands,
                bell: Arc::clone(&bell),
                hints,
            },
            receiver,
            bell,
        ))
    }

    /// Does nothing if the engine has ended.
    pub fn send(&self, command: Command) {
        let _ = self.commands.send(command);
        let _ = rustix::io::write(&self.bell, &1_u64.to_ne_bytes());
    }

    /// Indexing the new table and freeing the old happen here, so that no trigger waits for them.
    /// Returns whether the engine took it.
    pub fn set_table(&self, table: Table) -> bool {
        let (done, obsolete) = mpsc::channel();
        self.send(Command::Table(
            Box::new(Planner::new(Arc::new(table))),
            done,
        ));
        let taken = obsolete.recv().is_ok();
        crate::memory::return_freed();
        taken
    }

    pub fn status(&self) -> Option<Status> {
        let (reply, status) = mpsc::channel();
        self.send(Command::Status(reply));
        status.recv().ok()
    }
}
