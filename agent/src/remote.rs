//! How other threads reach the event loop.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use engine::Engine;
use engine::account::Status;
use engine::plan::IndexedTable;
use engine::table::Table;
use fetch::Handle;
use rustix::event::EventfdFlags;

use crate::hints::Hints;
use crate::settings::Settings;

/// Where a table comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// It is refused while a pushed one is in force: `push --empty` promises to stop prefetching.
    Trained,
    /// It stays in force until the settings change, or another is pushed.
    Pushed,
}

type Call = Box<dyn FnOnce(&mut Engine<Handle>, i64) + Send>;

pub enum Message {
    /// Answered with the table that is no longer needed: the old one, or the new if that is refused.
    Table(Arc<IndexedTable>, Origin, mpsc::Sender<Arc<IndexedTable>>),
    Settings(Settings),
    /// Something brief to do with the engine, at the time that it is given.
    Call(Call),
    /// The processor time of training on what was recorded last.
    Trained(Duration),
    /// Answered when the whole probe is attached, and its events so far have been passed on.
    Watch(mpsc::Sender<()>),
    Status(mpsc::Sender<Status>),
    Stop,
}

#[derive(Clone)]
pub struct Remote {
    messages: mpsc::Sender<Message>,
    /// Wakes the event loop from its poll.
    waker: Arc<OwnedFd>,
    pub hints: Arc<Hints>,
}

impl Remote {
    pub fn new(hints: Arc<Hints>) -> io::Result<(Self, mpsc::Receiver<Message>, Arc<OwnedFd>)> {
        let waker = Arc::new(rustix::event::eventfd(
            0,
            EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK,
        )?);
        let (messages, receiver) = mpsc::channel();
        Ok((
            Self {
                messages,
                waker: Arc::clone(&waker),
                hints,
            },
            receiver,
            waker,
        ))
    }

    /// Does nothing if the event loop has ended.
    pub fn send(&self, message: Message) {
        let _ = self.messages.send(message);
        let _ = rustix::io::write(&self.waker, &1_u64.to_ne_bytes());
    }

    /// Indexing the new table and freeing the old happen here, so that no trigger waits for them.
    /// Returns whether the engine took it.
    pub fn set_table(&self, table: Table, origin: Origin) -> bool {
        let (done, obsolete) = mpsc::channel();
        let table = Arc::new(IndexedTable::new(table));
        let new = Arc::downgrade(&table);
        self.send(Message::Table(table, origin, done));
        let taken = obsolete
            .recv()
            .is_ok_and(|it| Arc::as_ptr(&it) != new.as_ptr());
        collector::release_freed_memory();
        taken
    }

    /// Has the event loop run `work`. `None` if it has ended.
    pub fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Engine<Handle>, i64) -> T + Send + 'static,
    ) -> Option<T> {
        let (reply, answer) = mpsc::channel();
        self.send(Message::Call(Box::new(move |engine, now_ns| {
            drop(reply.send(work(engine, now_ns)));
        })));
        answer.recv().ok()
    }

    /// Returns once reads are reported. That lasts a moment, and while any stream has hints.
    pub fn watch(&self) {
        let (reply, attached) = mpsc::channel();
        self.send(Message::Watch(reply));
        let _has_ended = attached.recv();
    }

    pub fn status(&self) -> Option<Status> {
        let (reply, status) = mpsc::channel();
        self.send(Message::Status(reply));
        status.recv().ok()
    }
}
