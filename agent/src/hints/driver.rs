//! One stream's thread: it passes on requests, events and readings, and wakes the workers.

use std::io;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use engine::Name;
use engine::event::Event;
use engine::hints::Stream;
use engine::schedule::{Command, Completion, Ticket};
use engine::tuning::runtime::{MESSAGES_PER_UPDATE, READINGS_AGE};
use fetch::{Handle, Owner, Peer, Pool, Scheduler, lock, memory};

use super::protocol::{Answer, Request};
use super::readers::Readers;
use super::registry::{Hints, Link, Message};

/// A stream, as its workers see it.
struct StreamQueue {
    stream: Mutex<Stream<Handle>>,
    hints: Arc<Hints>,
    link: Arc<Link>,
}

impl StreamQueue {
    /// Gives `act` the stream and the time.
    fn with<T>(&self, act: impl FnOnce(&mut Stream<Handle>, i64) -> T) -> T {
        let mut stream = lock(&self.stream);
        let result = act(&mut stream, self.hints.shared.now_ns());
        self.hints
            .add_to_account(std::mem::take(&mut stream.account));
        result
    }
}

impl Scheduler for StreamQueue {
    fn has_command(&self) -> bool {
        self.with(Stream::has_command)
    }

    fn next_command(&self) -> Option<Command<Handle>> {
        self.with(Stream::next_command)
    }

    fn complete(
        &self,
        ticket: Ticket,
        completion: Completion<Handle>,
        held: Option<&Name>,
    ) -> Option<Command<Handle>> {
        let is_final = !matches!(completion, Completion::Issued { .. });
        let next = self.with(|stream, now_ns| {
            stream.complete(ticket, completion);
            stream.next_read_of(held?, now_ns)
        });
        if is_final {
            let _has_ended = self.link.inbox.send(Message::Completed);
        }
        next
    }
}

pub struct Driver {
    queue: Arc<StreamQueue>,
    pool: Pool,
    readers: Readers,
    /// For the answer to a load under way.
    load_reply: Option<Sender<Answer>>,
    /// What the peer and the latest reader had to spare, when they were last there to ask.
    spare_bytes: [Option<u64>; 2],
    refreshed: Option<Instant>,
    polled: Instant,
}

impl Driver {
    /// Fails if no worker can take the rights of `peer`.
    pub fn new(hints: &Arc<Hints>, link: &Arc<Link>, peer: Peer) -> io::Result<Self> {
        let (shared, quotas) = (&hints.shared, hints.quotas(peer.account));
        let coverage = hints.coverage(peer.pid);
        let queue = Arc::new(StreamQueue {
            stream: Stream::new(&quotas, coverage, shared.processors, shared.now_ns()).into(),
            hints: Arc::clone(hints),
            link: Arc::clone(link),
        });
        let owner = Owner::Peer {
            peer: peer.clone(),
            quota: Arc::clone(&quotas.workers),
        };
        Ok(Self {
            pool: Pool::start(queue.clone(), owner, shared.gate.clone(), shared.niceness)?,
            queue,
            readers: Readers::new(peer),
            load_reply: None,
            spare_bytes: [None; 2],
            refreshed: None,
            polled: Instant::now(),
        })
    }

    pub fn run(mut self, inbox: &Receiver<Message>) {
        'stream: loop {
            let interval: Duration = self.queue.with(|stream, now| stream.update_interval(now));
            let first = match inbox.recv_timeout(interval) {
                Err(RecvTimeoutError::Disconnected) => break,
                received => received.ok(),
            };
            let mut has_news = first.is_none();
            for message in first
                .into_iter()
                .chain(inbox.try_iter())
                .take(MESSAGES_PER_UPDATE)
            {
                has_news |= !matches!(message, Message::Events(_));
                match message {
                    Message::Request(request, reply) => self.answer(request, reply),
                    Message::Events(events) => has_news |= self.observe(&events),
                    Message::Completed => {}
                    Message::End => break 'stream,
                }
            }
            if self.polled.elapsed() >= interval {
                self.count_progress();
            } else if !has_news {
                continue;
            }
            self.update();
        }
        self.queue.with(|stream, _| stream.close());
    }

    fn answer(&mut self, request: Request, reply: Sender<Answer>) {
        let answer = match request {
            Request::Add(hints) => {
                if !self.queue.link.has_hints.swap(true, Relaxed)
                    && !self.queue.with(|stream, _| stream.coverage().is_complete())
                {
                    self.readers.explain_all();
                    self.readers.unexplained_bytes(Instant::now());
                }
                self.queue.with(|stream, now| stream.add(hints, now)).into()
            }
            Request::Cancel => {
                self.queue.with(|stream, _| stream.cancel());
                Answer::ok()
            }
            Request::Pending => Answer::pending(self.queue.with(|stream, _| stream.pending())),
            Request::Load => {
                self.queue.with(Stream::load);
                return self.load_reply = Some(reply);
            }
        };
        let _client_has_gone = reply.send(answer);
    }

    /// Returns whether any of `events` was a hinted read.
    fn observe(&mut self, events: &[Event]) -> bool {
        self.queue.link.backlog.fetch_sub(events.len(), Relaxed);
        let is_reader = |event: &Event, is_hinted: bool| {
            self.readers.observe(event);
            is_hinted && self.readers.is_reader(event)
        };
        let reader = (self.queue).with(|stream, now| stream.observe(events, is_reader, now));
        if let Some(pid) = reader {
            self.readers.latest = pid;
            self.readers.explain_all();
        }
        reader.is_some()
    }

    /// Where the probe cannot see the next read, goes by how many bytes the readers have read.
    fn count_progress(&mut self) {
        self.polled = Instant::now();
        if self.queue.with(|stream, _| stream.is_unobserved()) {
            let unseen = self.readers.unexplained_bytes(self.polled);
            let passed = self.queue.with(|stream, now| stream.advance(unseen, now));
            self.readers.explain(passed);
        }
    }

    fn update(&mut self) {
        let spare_bytes = self.read_spare_memory();
        let StreamQueue { hints, link, .. } = &*self.queue;
        let streams = hints.streams_beside(link);
        let (loaded, has_command) = self.queue.with(|stream, now_ns| {
            spare_bytes
                .into_iter()
                .for_each(|it| stream.set_spare_memory(it));
            if link.has_missed_events.swap(false, Relaxed) {
                stream.record_missed_events();
            }
            let loaded = stream.update(streams, now_ns);
            link.has_hints.store(stream.has_hints(), Relaxed);
            (loaded, stream.has_command(now_ns))
        });
        if has_command {
            self.pool.wake();
        }
        if let Some(outcome) = loaded
            && let Some(reply) = self.load_reply.take()
        {
            let _client_has_gone = reply.send(outcome.into());
        }
    }

    /// A new reading, if one is due.
    fn read_spare_memory(&mut self) -> Option<u64> {
        let is_due = self.refreshed.is_none_or(|it| it.elapsed() >= READINGS_AGE);
        (is_due && self.queue.link.has_hints.load(Relaxed)).then_some(())?;
        self.refreshed = Some(Instant::now());
        let pids = [self.readers.peer(), self.readers.latest];
        for (spare, pid) in self.spare_bytes.iter_mut().zip(pids) {
            *spare = memory::spare_for(Path::new("/"), pid).or(*spare);
        }
        self.spare_bytes.into_iter().flatten().min()
    }
}
