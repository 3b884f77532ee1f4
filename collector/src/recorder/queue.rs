//! The bounded queue between whoever drains the probe and the writer.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use engine::event::{Comm, Event, Op};
use foldhash::HashMap;
use probe_ebpf::share::{self, Account, Class, Level};
use store::trace::{self, Forgotten};
use tokio::sync::oneshot;

use super::Settings;
use crate::privacy::{Matcher, Patterns};

/// It is [shared](share) like the kernel's ring.
const FULL_BYTES: usize = 32 << 20;
/// Beyond this many senders, the accounts start afresh.
const MOST_SENDERS: usize = 1 << 16;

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
    accounts: Mutex<Accounts>,
}

/// Who has sent how much since the writer began to lag.
#[derive(Debug, Default)]
struct Accounts {
    position: u64,
    threads: HashMap<u32, [Account; 2]>,
    programs: HashMap<(u32, Comm), Account>,
}

impl Accounts {
    /// Takes out the events whose senders have had their share, and says how many.
    fn ration(&mut self, events: &mut Vec<Event>, queued: usize) -> u64 {
        if self.threads.len() > MOST_SENDERS {
            self.threads.clear();
        }
        if self.programs.len() > MOST_SENDERS {
            self.programs.clear();
        }
        let mut level = Level {
            capacity: FULL_BYTES as u64,
            backlog: queued as u64,
            position: self.position,
        };
        let is_refused = |event: &mut Event| {
            let class = match event.op {
                Op::Lost | Op::Rest | Op::Watch => return false,
                _ if is_bulk(event) => Class::Bulk,
                Op::Exit => Class::Exit,
                _ => Class::Name,
            };
            let program = self.programs.entry((event.uid, event.comm));
            // A fork is its parent's doing.
            let sender = if event.op == Op::Fork {
                event.ppid
            } else {
                event.tid
            };
            let thread = self.threads.entry(sender).or_default();
            let bytes = bytes_of(event) as u64;
            let fits = level.admits(class, bytes as u32, thread, program.or_default());
            level.backlog += u64::from(fits) * bytes;
            level.position += u64::from(fits) * bytes;
            !fits
        };
        let refused = events.extract_if(.., is_refused).count();
        self.position = level.position;
        refused as u64
    }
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
    matches!(event.op, Op::Read | Op::Fault | Op::Map | Op::List)
}

/// Reads and faults share the name that the open brought.
fn bytes_of(event: &Event) -> usize {
    size_of::<Event>() + usize::from(!is_bulk(event)) * event.path.as_bytes().len()
}

impl Sink {
    /// Never blocks. What does not fit is counted in the trace as lost.
    pub fn send(&self, mut events: Vec<Event>) {
        let queued = self.backlog.bytes.load(Relaxed);
        if share::is_lagging(queued as u64, FULL_BYTES as u64) {
            let accounts = self.backlog.accounts.lock();
            let mut accounts = accounts.unwrap_or_else(PoisonError::into_inner);
            let refused = accounts.ration(&mut events, queued);
            self.backlog.dropped.fetch_add(refused, Relaxed);
        }
        if !events.is_empty() {
            events.shrink_to_fit();
            let bytes = events.iter().map(bytes_of).sum();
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

    const BATCHES: u32 = 600;

    /// Sends batches of `flood` with one open by `quiet` in each, and expects all of those.
    fn expect_quiet_opens(quiet: &Event, flood: impl Fn(u32) -> Event) {
        let (sink, queue) = new();
        for number in 0..BATCHES {
            let mut batch: Vec<_> = (0..1000).map(|it| flood(1000 * number + it)).collect();
            batch[500] = quiet.clone();
            sink.send(batch);
        }
        let (mut kept, mut all) = (0, 0);
        while let Some(Message::Events(events, _)) = queue.receive(Duration::ZERO) {
            kept += events.iter().filter(|event| *event == quiet).count();
            all += events.len();
        }
        assert_eq!(kept, BATCHES as usize);
        assert!(all * size_of::<Event>() < FULL_BYTES);
        assert_eq!(all as u64 + queue.take_dropped(), 1000 * u64::from(BATCHES));
    }

    fn event(op: Op, tid: u32, comm: &str) -> Event {
        Event {
            op,
            tid,
            comm: Comm::new(comm.as_bytes()),
            ..Event::default()
        }
    }

    #[test]
    fn a_flood_of_reads_is_dropped_and_counted_before_any_open() {
        expect_quiet_opens(&event(Op::Open, 1, "a"), |_| event(Op::Read, 1, "a"));
    }

    #[test]
    fn threads_that_flood_with_opens_cost_a_quiet_one_nothing() {
        for threads in [1, 16] {
            let flood = |number| event(Op::Open, 2 + number % threads, "a");
            expect_quiet_opens(&event(Op::Open, 1, "a"), flood);
        }
    }

    #[test]
    fn a_flood_of_short_processes_costs_another_program_nothing() {
        let flood = |number| event(Op::Open, 2 + number / 20, "flood");
        expect_quiet_opens(&event(Op::Open, 1, "quiet"), flood);
    }
}
