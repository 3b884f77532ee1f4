//! Informed prefetching and caching, after Patterson et al.: programs say what they will read.
//!
//! Each connection has a `stream`, on a thread of its own. That keeps the `list` of hints, and
//! `follow`s the `readers` through it by the probe's events. Its `fetcher` has the `window` ahead
//! of them `cluster`ed and read by `workers` with the rights of the `peer`. When its pages outgrow
//! their `room`, it `release`s those that are needed last. Its `governor` stops the fetching
//! where that would only slow the readers down.

mod booking;
mod cluster;
mod fetcher;
mod file;
mod follow;
mod governor;
mod job;
mod list;
mod peer;
mod protocol;
mod quota;
mod readers;
mod release;
mod room;
mod session;
mod sight;
mod stream;
mod window;
mod workers;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::mpsc::Sender;
use std::sync::{Arc, Mutex};

use collector::probe::Scope;
use engine::event::{Event, Op};
use foldhash::HashMap;

pub use self::session::serve;
use crate::lane::Commons;
use crate::status::HintAccount;
use crate::{Settings, lock};

/// A stream that has this many events waiting misses the next ones.
const LONGEST_BACKLOG: usize = 1 << 16;

enum Message {
    Request(protocol::Request, Sender<protocol::Answer>),
    Events(Arc<[Event]>),
    Done(job::Outcome),
    End,
}

/// What the engine has of a stream.
struct Link {
    inbox: Sender<Message>,
    /// The peer's cgroups. Streams that have the same ones share their room.
    cgroups: String,
    backlog: AtomicUsize,
    has_hints: AtomicBool,
    has_missed_events: AtomicBool,
}

#[derive(Default)]
struct Counters {
    fetched_bytes: AtomicU64,
    wasted_bytes: AtomicU64,
    released_bytes: AtomicU64,
}

/// All streams. No method waits for one of them, or for a file system.
pub struct Hints {
    commons: Arc<Commons>,
    scope: Scope,
    settings: Mutex<Arc<Settings>>,
    /// `None` once the agent has stopped.
    links: Mutex<Option<Vec<Arc<Link>>>>,
    users: Mutex<HashMap<u32, quota::Usage>>,
    counters: Counters,
}

impl Hints {
    pub fn new(commons: Arc<Commons>, scope: &Scope, settings: Settings) -> Self {
        Self {
            commons,
            scope: scope.clone(),
            settings: Arc::new(settings).into(),
            links: Some(Vec::new()).into(),
            users: Mutex::default(),
            counters: Counters::default(),
        }
    }

    /// Holds for the streams that are opened from now on.
    pub fn set_settings(&self, settings: Settings) {
        *lock(&self.settings) = Arc::new(settings);
    }

    /// Whether any stream wants to hear of reads promptly.
    pub fn is_following(&self) -> bool {
        lock(&self.links)
            .iter()
            .flatten()
            .any(|link| link.has_hints.load(Relaxed))
    }

    pub fn observe(&self, events: &[Event]) {
        let links = lock(&self.links);
        let Some(links) = links.as_ref().filter(|links| !links.is_empty()) else {
            return;
        };
        let matters =
            |event: &&Event| event.pages().is_some() || matches!(event.op, Op::Fork | Op::Exit);
        let any_lost = events.iter().any(|event| event.op == Op::Lost);
        let events: Arc<[Event]> = events.iter().filter(matters).cloned().collect();
        for link in links {
            let is_behind = link.backlog.load(Relaxed) > LONGEST_BACKLOG;
            link.has_missed_events
                .fetch_or(any_lost || is_behind, Relaxed);
            if !is_behind && !events.is_empty() {
                link.backlog.fetch_add(events.len(), Relaxed);
                let _just_ended = link.inbox.send(Message::Events(Arc::clone(&events)));
            }
        }
    }

    pub fn account(&self) -> HintAccount {
        HintAccount {
            streams: lock(&self.links).iter().flatten().count() as u64,
            fetched_bytes: self.counters.fetched_bytes.load(Relaxed),
            wasted_bytes: self.counters.wasted_bytes.load(Relaxed),
            released_bytes: self.counters.released_bytes.load(Relaxed),
        }
    }

    /// Ends every stream, and takes no new ones.
    pub fn stop(&self) {
        for link in lock(&self.links).take().into_iter().flatten() {
            let _just_ended = link.inbox.send(Message::End);
        }
    }

    fn settings(&self) -> Arc<Settings> {
        Arc::clone(&lock(&self.settings))
    }

    fn usage(&self, uid: u32) -> quota::Usage {
        let mut users = lock(&self.users);
        users.retain(|_, usage| usage.is_held());
        users.entry(uid).or_default().clone()
    }

    /// Returns whether the agent is still running.
    fn register(&self, link: &Arc<Link>) -> bool {
        lock(&self.links)
            .as_mut()
            .map(|links| links.push(Arc::clone(link)))
            .is_some()
    }

    fn unregister(&self, link: &Arc<Link>) {
        lock(&self.links)
            .iter_mut()
            .for_each(|links| links.retain(|other| !Arc::ptr_eq(other, link)));
    }

    /// How many streams are at work in the cgroups of `link`.
    fn streams_beside(&self, link: &Link) -> usize {
        let links = lock(&self.links);
        let at_work = links
            .iter()
            .flatten()
            .filter(|other| other.has_hints.load(Relaxed));
        at_work
            .filter(|other| other.cgroups == link.cgroups)
            .count()
    }
}
