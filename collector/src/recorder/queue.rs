//! The bounded queue between whoever drains the probe and the writer.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use engine::event::{Event, Op};
use store::trace::{self, Forgotten};
use tokio::sync::oneshot;

use super::Settings;
use crate::privacy::{Matcher, Patterns};

/// Beyond this, reads and faults are dropped, so that a flood of them leaves room for opens.
const HIGH_WATER_BYTES: usize = 24 << 20;
const FULL_BYTES: usize = 32 << 20;

pub(super) type ForgetReply = oneshot::Sender<Result<(Forgotten, Matcher), trace::Error>>;

pub(super) enum Message {
    /// With the memory that they take.
    Events(Vec<Event>, usize),
    /// Events that only show which processes are excluded.
    Skip(Vec<Event>),
    Settings(Settings),
    Forget(Patterns, ForgetReply),
    Finish,
}

#[derive(Debug, Default)]
struct Backlog {
    bytes: AtomicUsize,
    dropped: AtomicU64,
}

/// Takes events for a recorder, from any thread.
#[derive(Clone)]
pub struct Sink {
    sender: mpsc::Sender<Message>,
    backlog: Arc<Backlog>,
}

pub(super) struct Queue {
    receiver: mpsc::Receiver<Message>,
    backlog: Arc<Backlog>,
}

pub(super) fn new() -> (Sink, Queue) {
    let (sender, receiver) = mpsc::channel();
    let backlog = Arc::<Backlog>::default();
    (
        Sink {
            sender,
            backlog: backlog.clone(),
        },
        Queue { receiver, backlog },
    )
}

/// How many events a row accounts for.
pub(super) fn weight(event: &Event) -> u64 {
    if event.op == Op::Lost {
        event.length
    } else {
        1
    }
}

fn is_bulk(event: &Event) -> bool {
    matches!(event.op, Op::Read | Op::Fault)
}

impl Sink {
    /// Never blocks. What does not fit is counted in the trace as lost.
    pub fn send(&self, mut events: Vec<Event>) {
        let queued = self.backlog.bytes.load(Relaxed);
        if queued >= HIGH_WATER_BYTES {
            let unwanted = |event: &mut Event| queued >= FULL_BYTES || is_bulk(event);
            let dropped = events.extract_if(.., unwanted).map(|event| weight(&event));
            self.backlog.dropped.fetch_add(dropped.sum(), Relaxed);
            events.shrink_to_fit();
        }
        if !events.is_empty() {
            // Reads and faults share the name that the open brought.
            let names = events.iter().filter(|event| !is_bulk(event));
            let names: usize = names.map(|event| event.path.as_bytes().len()).sum();
            let bytes = events.capacity() * size_of::<Event>() + names;
            self.backlog.bytes.fetch_add(bytes, Relaxed);
            self.post(Message::Events(events, bytes));
        }
    }

    /// Takes forks, execs and exits that are not to be written. The exclusion of programs needs them.
    pub fn skip(&self, events: Vec<Event>) {
        if !events.is_empty() {
            self.post(Message::Skip(events));
        }
    }

    pub(super) fn post(&self, message: Message) {
        let _reported_by_finish = self.sender.send(message);
    }
}

impl Queue {
    /// The next message, unless `timeout` runs out first.
    pub fn receive(&self, timeout: Duration) -> Option<Message> {
        match self.receiver.recv_timeout(timeout) {
            Ok(message) => {
                if let Message::Events(_, bytes) = message {
                    self.backlog.bytes.fetch_sub(bytes, Relaxed);
                }
                Some(message)
            }
            Err(RecvTimeoutError::Timeout) => None,
            Err(RecvTimeoutError::Disconnected) => Some(Message::Finish),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.backlog.bytes.load(Relaxed) == 0
    }

    /// How many events were dropped since the last call.
    pub fn take_dropped(&self) -> u64 {
        self.backlog.dropped.swap(0, Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_reads_is_dropped_and_counted_before_any_open() {
        let (sink, queue) = new();
        let event = |op| Event {
            op,
            ..Event::default()
        };
        for _ in 0..400 {
            let mut batch = vec![event(Op::Read); 1000];
            batch[500] = event(Op::Open);
            sink.send(batch);
        }
        let (mut opens, mut all) = (0, 0);
        while let Some(Message::Events(events, _)) = queue.receive(Duration::ZERO) {
            opens += events.iter().filter(|event| event.op == Op::Open).count();
            all += events.len();
        }
        assert_eq!(opens, 400);
        assert!(all * size_of::<Event>() < FULL_BYTES);
        assert_eq!(all as u64 + queue.take_dropped(), 400_000);
    }
}
