//! A stream's workers: processes that have the peer's rights, and do everything that can block.
//!
//! Streams share no workers with each other or with the lanes. A hinted name may lead anywhere,
//! and a hung mount must hold up only the stream that asked for it.

use std::collections::VecDeque;
use std::io;
use std::sync::mpsc::Sender;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;

use globset::GlobSet;

use super::Message;
use super::job::{Access, Job};
use super::peer::Peer;
use super::quota::{self, Total};
use crate::cache::Batch;
use crate::lane::{Commons, THREAD_NAME, detached};
use crate::lock;

const MOST: usize = 32;
/// A stream's first workers may use the user's whole quota, and the others only half of it.
const FIRST: usize = 2;
const STACK_BYTES: usize = 128 << 10;
const LINGER: Duration = Duration::from_secs(2);

#[derive(Default)]
struct Queue {
    jobs: VecDeque<Job>,
    workers: usize,
    /// Workers that have no job, those still starting included.
    idle: usize,
    closed: bool,
}

struct Shared {
    queue: Mutex<Queue>,
    work: Condvar,
    peer: Peer,
    commons: Arc<Commons>,
    exclude: GlobSet,
    outcomes: Sender<Message>,
}

/// Dropping it drops the jobs that have not begun, and waits for nothing.
pub struct Workers {
    shared: Arc<Shared>,
    quota: Total,
}

/// Tries out whether a worker can take the rights of `peer`.
pub fn check(peer: &Peer) -> io::Result<()> {
    let mut result = Err(io::Error::other("no process could be started"));
    let attempt = || detached::run(|| result = peer.assume().map(drop));
    std::thread::scope(|scope| thread().spawn_scoped(scope, attempt).map(drop))?;
    result
}

fn thread() -> std::thread::Builder {
    std::thread::Builder::new()
        .name(THREAD_NAME.into())
        .stack_size(STACK_BYTES)
}

impl Workers {
    pub fn new(
        peer: Peer,
        commons: Arc<Commons>,
        exclude: GlobSet,
        quota: Total,
        outcomes: Sender<Message>,
    ) -> Self {
        let (queue, work) = Default::default();
        let shared = Arc::new(Shared {
            queue,
            work,
            peer,
            commons,
            exclude,
            outcomes,
        });
        Self { shared, quota }
    }

    pub fn submit(&self, job: Job) {
        let mut queue = lock(&self.shared.queue);
        match job {
            Job::Look(..) => queue.jobs.push_back(job),
            // A read has a place in the device's queue waiting, and a release makes room for it.
            _ => {
                let looks = queue
                    .jobs
                    .partition_point(|job| !matches!(job, Job::Look(..)));
                queue.jobs.insert(looks, job);
            }
        }
        drop(queue);
        self.shared.work.notify_one();
    }

    /// Starts workers for the jobs that have none, as far as the quota allows.
    pub fn recruit(&self) {
        loop {
            let mut queue = lock(&self.shared.queue);
            let mut share = self.quota.share();
            let limit = quota::WORKERS / if queue.workers < FIRST { 1 } else { 2 };
            if queue.jobs.len() <= queue.idle || queue.workers == MOST || !share.take(1, limit) {
                return;
            }
            queue.workers += 1;
            queue.idle += 1;
            drop(queue);
            let shared = Arc::clone(&self.shared);
            let started = thread().spawn(move || {
                let mut ran = false;
                detached::run(|| {
                    ran = true;
                    shared.work();
                });
                if !ran {
                    lock(&shared.queue).dismiss();
                }
                drop(share);
            });
            if started.is_err() {
                return lock(&self.shared.queue).dismiss();
            }
        }
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        lock(&self.shared.queue).closed = true;
        self.shared.work.notify_all();
    }
}

impl Queue {
    fn dismiss(&mut self) {
        self.workers -= 1;
        self.idle -= 1;
    }
}

impl Shared {
    fn work(&self) {
        let mut access = Access {
            // Without it the peer has gone, and every job comes to nothing.
            root: self.peer.assume().ok(),
            commons: Arc::clone(&self.commons),
            exclude: self.exclude.clone(),
            batch: Batch::default(),
        };
        while let Some(job) = self.next_job() {
            let outcome = access.perform(job);
            lock(&self.queue).idle += 1;
            let _stream_has_ended = self.outcomes.send(Message::Done(outcome));
        }
    }

    fn next_job(&self) -> Option<Job> {
        let has_none = |queue: &mut Queue| queue.jobs.is_empty() && !queue.closed;
        let waited = self
            .work
            .wait_timeout_while(lock(&self.queue), LINGER, has_none);
        let mut queue = waited.unwrap_or_else(PoisonError::into_inner).0;
        let job = if queue.closed {
            None
        } else {
            queue.jobs.pop_front()
        };
        match job {
            Some(_) => queue.idle -= 1,
            None => queue.dismiss(),
        }
        job
    }
}
