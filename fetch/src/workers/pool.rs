//! Workers for one scheduler.
//!
//! One worker is enough while everything is cached. A worker wakes the next just before it blocks,
//! so there are as many at work as the device keeps waiting. A supervisor thread starts them,
//! since a worker that is a process cannot.

use std::io;
use std::sync::{Arc, Condvar, Mutex, PoisonError};

use engine::Name;
use engine::budget::{Budget, Grant};
use engine::schedule::{Command, Completion, DeviceId, Ticket};
use engine::tuning::runtime::{
    FIRST_WORKERS, MAX_WORKERS, PROCESS_LINGER, READINGS_AGE, THREAD_LINGER,
};

use super::detached;
use super::peer::Peer;
use crate::cache::gate::{Access, Gate};
use crate::cache::root::Root;
use crate::executor::{Executor, Handle};
use crate::sync::lock;

/// The probe reports the events of workers that are processes under this name.
pub const WORKER_NAME: &str = "forefetch-fetch";
const STACK_BYTES: usize = 256 << 10;

/// One queue of the engine, behind whatever lock it needs.
pub trait Scheduler: Send + Sync {
    fn has_command(&self) -> bool;
    fn next_command(&self) -> Option<Command<Handle>>;
    /// May give the next command at once, if that reads more of the file that the worker has `held`.
    fn complete(
        &self,
        ticket: Ticket,
        completion: Completion<Handle>,
        held: Option<&Name>,
    ) -> Option<Command<Handle>>;
}

/// Whose files a pool works on.
pub enum Owner {
    /// The learned files of one device, with the caller's own rights.
    Device { id: DeviceId, may_hang: bool },
    /// A pack's files on one device, for as many workers as `quota` allows.
    Root {
        root: Root,
        id: DeviceId,
        quota: Arc<Budget>,
    },
    /// Whatever another process may read, for as many workers as `quota` allows.
    Peer { peer: Peer, quota: Arc<Budget> },
}

#[derive(Default)]
struct State {
    workers: usize,
    /// Those that wait for work, or are still starting.
    idle: usize,
    /// There is a command that no worker has come for yet.
    is_called: bool,
    is_closed: bool,
}

struct Shared {
    state: Mutex<State>,
    work: Condvar,
    shortage: Condvar,
    scheduler: Arc<dyn Scheduler>,
    owner: Owner,
    gate: Gate,
}

/// Dropping it drops the commands that have not begun, and waits for nothing.
pub struct Pool(Arc<Shared>);

impl Pool {
    /// The workers run at `niceness`, whatever the caller's is.
    pub fn start(
        scheduler: Arc<dyn Scheduler>,
        owner: Owner,
        gate: Gate,
        niceness: i32,
    ) -> io::Result<Self> {
        if let Owner::Peer { peer, .. } = &owner {
            let mut tried = Err(io::Error::other("no process could be started"));
            let attempt = || detached::run(|| tried = peer.assume().map(drop));
            std::thread::scope(|scope| thread().spawn_scoped(scope, attempt).map(drop))?;
            tried?;
        }
        let shared = Arc::new(Shared {
            state: Mutex::default(),
            work: Condvar::new(),
            shortage: Condvar::new(),
            scheduler,
            owner,
            gate,
        });
        let own = Arc::clone(&shared);
        thread().spawn(move || {
            // On Linux this applies to the one thread, and to those that it starts.
            let _ = rustix::process::setpriority_process(None, niceness);
            own.supervise();
        })?;
        Ok(Self(shared))
    }

    /// To be called when the scheduler has a command.
    pub fn wake(&self) {
        self.0.wake();
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        lock(&self.0.state).is_closed = true;
        self.0.work.notify_all();
        self.0.shortage.notify_one();
    }
}

fn thread() -> std::thread::Builder {
    let thread = std::thread::Builder::new();
    thread.name(WORKER_NAME.into()).stack_size(STACK_BYTES)
}

impl Shared {
    /// A thread that waits for a FUSE server cannot be killed, and would hold up the shutdown. A
    /// peer's rights cannot be given up again.
    fn needs_processes(&self) -> bool {
        match self.owner {
            Owner::Device { may_hang, .. } => may_hang,
            Owner::Root { .. } => false,
            Owner::Peer { .. } => true,
        }
    }

    fn wake(&self) {
        let mut state = lock(&self.state);
        if !std::mem::replace(&mut state.is_called, true) {
            let waker = if state.idle > 0 {
                &self.work
            } else {
                &self.shortage
            };
            drop(state);
            waker.notify_one();
        }
    }

    /// Keeps one worker idle while there is work.
    fn supervise(self: &Arc<Self>) {
        let is_content = |it: &mut State| {
            let is_short =
                it.idle == 0 && it.workers < MAX_WORKERS && (it.is_called || it.workers > 0);
            !it.is_closed && !is_short
        };
        loop {
            let waited = self.shortage.wait_while(lock(&self.state), is_content);
            let mut state = waited.unwrap_or_else(PoisonError::into_inner);
            if state.is_closed {
                return;
            }
            let is_first = state.workers < FIRST_WORKERS;
            (state.workers, state.idle) = (state.workers + 1, state.idle + 1);
            drop(state);
            if self.start_worker(is_first).is_none() {
                self.dismiss(&mut lock(&self.state));
                std::thread::sleep(READINGS_AGE);
            }
        }
    }

    fn start_worker(self: &Arc<Self>, is_first: bool) -> Option<()> {
        let grant: Option<Grant> = match &self.owner {
            Owner::Peer { quota, .. } if !is_first && quota.granted() >= quota.limit() / 2 => {
                return None;
            }
            Owner::Peer { quota, .. } | Owner::Root { quota, .. } => Some(quota.take(1)?),
            Owner::Device { .. } => None,
        };
        let own = Arc::clone(self);
        let started = thread().spawn(move || {
            let _counted = grant;
            let mut has_run = false;
            let mut work = || {
                has_run = true;
                own.work();
            };
            match own.needs_processes() {
                true => detached::run(work),
                false => work(),
            }
            if !has_run {
                std::thread::sleep(READINGS_AGE);
                own.dismiss(&mut lock(&own.state));
            }
        });
        started.ok().map(drop)
    }

    fn dismiss(&self, state: &mut State) {
        (state.workers, state.idle) = (state.workers - 1, state.idle - 1);
        self.shortage.notify_one();
    }

    fn work(&self) {
        let access = match &self.owner {
            Owner::Device { id, .. } => Access::Device(*id),
            Owner::Root { root, id, .. } => Access::Root(root.clone(), *id),
            // Without its root the peer has gone, and every command comes to nothing.
            Owner::Peer { peer, .. } => Access::Peer(peer.pid, peer.assume().ok()),
        };
        let mut executor = Executor::new(access, self.gate.clone(), !self.needs_processes());
        let will_block = || {
            if !lock(&self.state).is_called && self.scheduler.has_command() {
                self.wake();
            }
        };
        while self.wait_for_call() {
            let mut next = None;
            while !lock(&self.state).is_closed
                && let Some(Command { ticket, operation }) =
                    next.or_else(|| self.scheduler.next_command())
            {
                let report = |it| drop(self.scheduler.complete(ticket, it, None));
                let last = executor.execute(operation, &will_block, &report);
                next = self.scheduler.complete(ticket, last, executor.held_file());
            }
            executor.close_files();
            lock(&self.state).idle += 1;
        }
    }

    /// Returns whether to work, or else to end.
    fn wait_for_call(&self) -> bool {
        let linger = if self.needs_processes() {
            PROCESS_LINGER
        } else {
            THREAD_LINGER
        };
        let mut state = lock(&self.state);
        let is_quiet = |it: &mut State| !it.is_called && !it.is_closed;
        state = match state.workers == 1 && !self.needs_processes() {
            // The last thread stays, so that the next launch need not wait for one to start.
            true => self
                .work
                .wait_while(state, is_quiet)
                .unwrap_or_else(PoisonError::into_inner),
            false => {
                let waited = self.work.wait_timeout_while(state, linger, is_quiet);
                waited.unwrap_or_else(PoisonError::into_inner).0
            }
        };
        if state.is_called && !state.is_closed {
            (state.is_called, state.idle) = (false, state.idle - 1);
            if state.idle == 0 {
                self.shortage.notify_one();
            }
            return true;
        }
        if state.workers == 1 && !state.is_closed && !self.needs_processes() {
            drop(state);
            return self.wait_for_call();
        }
        self.dismiss(&mut state);
        false
    }
}
