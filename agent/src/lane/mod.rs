//! The work for one device, and the threads that do it.
//!
//! A file passes two stages. Opening it loads its metadata and yields the pieces that are not
//! cached. Pieces are then read in order of need, each with those that lie next to it on the
//! device. Both stages have only so much in flight, so that a program's own reads get through.

pub mod detached;

mod direct;
mod inodes;
mod job;
mod prepare;
mod queue;
mod read;
mod turn;
mod watch;
mod worker;

use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use engine::planner::requests::{Cost, Shaper};
use engine::profile::Profile;

pub use self::job::{Chill, Fetched, Job, Origin, Report};
use self::queue::Queue;
use self::turn::Flight;
pub use self::worker::THREAD_NAME;
use crate::budget::Budget;
use crate::cache::volume::Volume;
use crate::device::{self, Device};
use crate::lock;
use crate::mounts::{Mount, Mounts};

/// A lane that begins nothing for this long is waiting for something other than its device.
const STUCK: Duration = Duration::from_millis(500);

/// What all lanes share with the engine.
#[derive(Debug, Default)]
pub struct Commons {
    pub budget: Arc<Budget>,
    pub mounts: Mutex<Arc<Mounts>>,
    pub reports: Mutex<Vec<Report>>,
    /// The priority that the agent was started with.
    pub niceness: i32,
}

#[derive(Debug)]
struct State {
    queue: Queue,
    device: Device,
    shaper: Shaper,
    volume: Option<Arc<Volume>>,
    flight: Flight,
    threads: usize,
    /// Threads that wait for work, and how many of those have been called.
    idle: usize,
    called: usize,
    last_turn: Instant,
    closed: bool,
}

impl State {
    fn load(&self) -> usize {
        self.queue.len() + self.flight.turns
    }

    /// On a quick device the processor is the limit, and opening each file twice would cost more.
    fn choose_way(&mut self) {
        self.queue.may_go_direct = self.volume.is_some() && !self.device.cost().is_quick();
    }
}

#[derive(Debug)]
struct Shared {
    state: Mutex<State>,
    work: Condvar,
    commons: Arc<Commons>,
    device_number: String,
    stacked: bool,
    fuse: bool,
}

/// The engine's end of a lane. None of its methods touches the file system.
#[derive(Debug)]
pub struct Lane(Arc<Shared>);

impl Lane {
    pub fn new(mount: &Mount, profile: Option<&Profile>, commons: Arc<Commons>) -> Self {
        let state = State {
            queue: Queue::default(),
            device: Device::new(profile, device::largest_request(mount)),
            shaper: Shaper::default(),
            volume: Volume::of(mount).map(Arc::new),
            flight: Flight::default(),
            threads: 0,
            idle: 0,
            called: 0,
            last_turn: Instant::now(),
            closed: false,
        };
        Self(Arc::new(Shared {
            state: Mutex::new(state),
            work: Condvar::new(),
            commons,
            device_number: mount.device.clone(),
            stacked: mount.kind == "overlay" || mount.is_fuse(),
            fuse: mount.is_fuse(),
        }))
    }

    /// The device has been mounted anew, perhaps with other limits.
    pub fn remounted(&self, mount: &Mount) {
        let (largest, volume) = (device::largest_request(mount), Volume::of(mount));
        let mut state = self.0.state();
        state.device.set_largest(largest);
        state.volume = volume.map(Arc::new);
    }

    pub fn cost(&self) -> Cost {
        self.0.state().device.cost()
    }

    /// Files and requests that are waiting for a thread or under way. Held ones do not count.
    pub fn load(&self) -> usize {
        self.0.state().load()
    }

    /// Whether it has no work at all, held or not.
    pub fn is_empty(&self) -> bool {
        let state = self.0.state();
        state.load() == 0 && !state.queue.has_parked()
    }

    /// Whether it has work, and has lately begun some of it.
    pub fn is_moving(&self) -> bool {
        let state = self.0.state();
        state.load() > 0 && (state.called > 0 || state.last_turn.elapsed() < STUCK)
    }

    /// Whether it waits for memory, and a [`Self::review`] when there is some.
    pub fn is_starved(&self) -> bool {
        self.0.state().queue.is_starved()
    }

    pub fn submit(&self, jobs: Vec<Job>) {
        self.change(|state| {
            state.choose_way();
            state.queue.add(jobs);
        });
    }

    /// Sets aside or drops what the [`Origin`]s no longer want now, and takes up again what they do.
    pub fn review(&self) {
        self.change(|state| state.queue.review());
    }

    pub fn nudge(&self) {
        self.change(|_| ());
    }

    fn change(&self, edit: impl FnOnce(&mut State)) {
        let mut state = self.0.state();
        edit(&mut state);
        worker::recruit(&self.0, state);
    }
}

impl Drop for Lane {
    fn drop(&mut self) {
        self.0.state().closed = true;
        self.0.work.notify_all();
    }
}

impl Shared {
    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    fn volume(&self) -> Option<Arc<Volume>> {
        self.state().volume.clone()
    }

    /// Takes up the jobs that have been waiting for this sign.
    fn feel(&self, origin: &Origin, chill: Chill) {
        if origin.feel(chill) {
            self.state().queue.review();
        }
    }

    fn report(&self, report: Report) {
        lock(&self.commons.reports).push(report);
    }
}
