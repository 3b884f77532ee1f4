//! All open streams. No method waits for one of them, or for a file system.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::mpsc::Sender;
use std::sync::{Arc, Mutex};

use collector::probe::Scope;
use engine::account::HintAccount;
use engine::event::{Event, Op};
use engine::hints::{Coverage, Quotas};
use engine::tuning::runtime::STREAM_BACKLOG;
use fetch::lock;
use foldhash::HashMap;

use super::protocol::{Answer, Request};
use crate::shared::Shared;

pub enum Message {
    Request(Request, Sender<Answer>),
    Events(Arc<[Event]>),
    /// A worker has finished a command.
    Completed,
    End,
}

/// The way to one stream's driver.
pub struct Link {
    pub inbox: Sender<Message>,
    /// The peer's cgroups. Streams that have the same ones share their memory.
    pub cgroups: String,
    pub backlog: AtomicUsize,
    pub has_hints: AtomicBool,
    pub has_missed_events: AtomicBool,
}

pub struct Hints {
    pub(super) shared: Arc<Shared>,
    scope: Scope,
    /// `None` once the agent has stopped.
    links: Mutex<Option<Vec<Arc<Link>>>>,
    users: Mutex<HashMap<u32, Arc<Quotas>>>,
    account: Mutex<HintAccount>,
}

impl Hints {
    pub fn new(shared: Arc<Shared>, scope: &Scope) -> Self {
        Self {
            shared,
            scope: scope.clone(),
            links: Some(Vec::new()).into(),
            users: Mutex::default(),
            account: Mutex::default(),
        }
    }

    /// Whether any stream wants to hear of reads promptly.
    pub fn is_following(&self) -> bool {
        self.count(|link| link.has_hints.load(Relaxed)) > 0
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
            let is_behind = link.backlog.load(Relaxed) > STREAM_BACKLOG;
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
            streams: self.count(|_| true) as u64,
            ..*lock(&self.account)
        }
    }

    /// Ends every stream, and takes no new ones.
    pub fn stop(&self) {
        for link in lock(&self.links).take().into_iter().flatten() {
            let _just_ended = link.inbox.send(Message::End);
        }
    }

    pub(super) fn add_to_account(&self, more: HintAccount) {
        let mut account = lock(&self.account);
        account.fetched_bytes += more.fetched_bytes;
        account.wasted_bytes += more.wasted_bytes;
        account.released_bytes += more.released_bytes;
    }

    /// What the probe can be expected to report of the process `pid`.
    pub(super) fn coverage(&self, pid: u32) -> Coverage {
        let mounts = |process: &str| std::fs::read_link(format!("/proc/{process}/ns/mnt")).ok();
        let is_elsewhere = mounts(&pid.to_string()) != mounts("self");
        Coverage {
            under: (self.scope.under.iter().map(|it| it.as_path().into())).collect(),
            is_doubtful: is_elsewhere || self.scope.cgroup.is_some() || self.scope.descendants_only,
        }
    }

    pub(super) fn quotas(&self, uid: u32) -> Arc<Quotas> {
        let mut users = lock(&self.users);
        users.retain(|_, quotas| Arc::strong_count(quotas) > 1 || quotas.are_in_use());
        let new = || Arc::new(Quotas::new(self.shared.engine().budget()));
        Arc::clone(users.entry(uid).or_insert_with(new))
    }

    /// Returns whether the agent is still running.
    pub(super) fn register(&self, link: &Arc<Link>) -> bool {
        let mut links = lock(&self.links);
        links.as_mut().map(|it| it.push(Arc::clone(link))).is_some()
    }

    pub(super) fn unregister(&self, link: &Arc<Link>) {
        let mut links = lock(&self.links);
        (links.iter_mut()).for_each(|it| it.retain(|other| !Arc::ptr_eq(other, link)));
    }

    /// How many streams are at work in the cgroups of `link`.
    pub(super) fn streams_beside(&self, link: &Link) -> usize {
        self.count(|other| other.has_hints.load(Relaxed) && other.cgroups == link.cgroups)
    }

    fn count(&self, counts: impl Fn(&Link) -> bool) -> usize {
        let links = lock(&self.links);
        links.iter().flatten().filter(|link| counts(link)).count()
    }
}
