//! Keeps the tracer on one processor with the thread that is busy with files.
//!
//! The two take turns. Left alone, the kernel wakes each on an idle processor, and that takes
//! several times as long as the switch. The thread has its own affinity back before any call that
//! could show it or pass it on.

use std::time::{Duration, Instant};

use rustix::process::Pid;
use rustix::thread::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};

/// A thread is pinned once it has made this many calls on files, with none by another between.
const STREAK: u32 = 4;
/// After this long the kernel may place both anew, since the processor may have become a busy one.
const LONGEST: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Affinity {
    /// The thread that last used a file, and how often in a row.
    streak: Option<(Pid, u32)>,
    /// Since when that thread and the tracer have been pinned.
    pins: Option<(Instant, [Pin; 2])>,
}

impl Affinity {
    pub fn is_shared(&self) -> bool {
        self.pins.is_some()
    }

    /// `thread` has stopped in a call on a file.
    pub fn follow(&mut self, thread: Pid) {
        if self.streak.take_if(|it| it.0 != thread).is_some() {
            self.release();
        }
        let (_, calls) = self.streak.get_or_insert((thread, 0));
        *calls = calls.saturating_add(1);
        if *calls >= STREAK && self.pins.is_none() {
            let processor = sched_getcpu();
            let pin = |thread| Pin::new(thread, processor);
            self.pins = pin(Some(thread)).and_then(|it| Some((Instant::now(), [it, pin(None)?])));
        }
    }

    pub fn release(&mut self) {
        self.pins = None;
    }

    pub fn release_if_old(&mut self) {
        self.pins.take_if(|(since, _)| since.elapsed() >= LONGEST);
    }
}

/// Holds a thread, or the caller, on one processor until it is dropped.
struct Pin {
    thread: Option<Pid>,
    before: CpuSet,
    only: CpuSet,
}

impl Pin {
    fn new(thread: Option<Pid>, processor: usize) -> Option<Self> {
        let (before, mut only) = (sched_getaffinity(thread).ok()?, CpuSet::new());
        before.is_set(processor).then(|| only.set(processor))?;
        sched_setaffinity(thread, &only).ok()?;
        Some(Self {
            thread,
            before,
            only,
        })
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        let has = |set| sched_getaffinity(self.thread) == Ok(set);
        // Someone else may have chosen meanwhile.
        if !has(self.only) {
            return;
        }
        // The kernel remembers what was asked for. A thread that had all of its cpuset must still
        // get the processors that are added to that.
        let mut all = CpuSet::new();
        (0..CpuSet::MAX_CPU).for_each(|processor| all.set(processor));
        if sched_setaffinity(self.thread, &all).is_err() || !has(self.before) {
            let _has_ended = sched_setaffinity(self.thread, &self.before);
        }
    }
}
