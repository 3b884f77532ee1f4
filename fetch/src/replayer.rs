//! Runs the engine's [`Replay`] on real files, with a pool of workers for each device.

use std::path::Path;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

use engine::budget::Budget;
use engine::filter::below;
use engine::schedule::{Command, Completion, Device, DeviceId, Ticket};
use engine::table::{Step, Table};
use engine::time::after;
use engine::tuning::runtime::{ASSUMED_REQUEST_PAGES, REPLAY_POLL, REPLAY_YIELD};
use engine::{Mount, Name, Replay};

use crate::cache::root::Root;
use crate::device::{SharedSnapshot, Snapshot};
use crate::executor::Handle;
use crate::memory;
use crate::mounts::MountTable;
use crate::sync::lock;
use crate::usage::{OtherReads, spare_tasks};
use crate::workers::pool::{Owner, Pool, Scheduler};

struct Shared {
    replay: Mutex<Replay<Handle>>,
    /// Signalled when a worker finds nothing left to do on any device.
    over: Condvar,
    started: Instant,
}

impl Shared {
    fn now_ns(&self) -> i64 {
        after(0, self.started.elapsed())
    }
}

pub struct Replayer {
    shared: Arc<Shared>,
    snapshot: SharedSnapshot,
    root: Option<Root>,
}

impl Replayer {
    /// For a pack's names below `root`. Without one it is for this machine's own table, and takes
    /// the agent's rights.
    pub fn new(root: Option<Root>, most_bytes: Option<u64>) -> Self {
        let mounts = MountTable::open().and_then(|mut table| table.read());
        let snapshot = Snapshot::new(mounts.unwrap_or_default(), &[], &Snapshot::default());
        let mounts = match &root {
            Some(root) => mounts_below(&snapshot, &root.path),
            None => snapshot.for_engine(),
        };
        let spare_bytes = match Path::new("/proc/meminfo").exists() {
            true => memory::spare_bytes(Path::new("/")),
            false => memory::free_bytes(),
        };
        let processors = std::thread::available_parallelism().map_or(1, usize::from);
        let replayer = Self {
            shared: Arc::new(Shared {
                replay: Mutex::new(Replay::new(mounts, spare_bytes, most_bytes, processors)),
                over: Condvar::new(),
                started: Instant::now(),
            }),
            snapshot: SharedSnapshot::default(),
            root,
        };
        replayer.snapshot.set(snapshot);
        replayer
    }

    /// See [`Replay::add`].
    pub fn add(&self, table: &Table, steps: &[Step], is_early: bool) {
        lock(&self.shared.replay).add(table, steps, is_early);
    }

    /// Returns the bytes that were asked for, when they have arrived or `limit` has passed.
    pub fn run(self, limit: Duration) -> u64 {
        let shared = &*self.shared;
        let devices: Vec<DeviceId> = lock(&shared.replay).devices().collect();
        // The program must still be able to start processes of its own.
        let workers = (spare_tasks() / 4 / devices.len().max(1) as u64).max(1);
        let pools: Vec<(DeviceId, Pool)> = (devices.into_iter())
            .filter_map(|id| Some((id, self.start_pool(id, workers)?)))
            .collect();
        let mut others = OtherReads::default();
        let mut replay = lock(&shared.replay);
        while !pools.is_empty()
            && !replay.is_over(shared.now_ns())
            && shared.started.elapsed() < limit
        {
            if replay.has_early_steps() && others.have_read() {
                replay.record_wait(after(shared.now_ns(), REPLAY_YIELD));
            }
            for (id, pool) in &pools {
                if replay.has_command(*id, shared.now_ns()) {
                    pool.wake();
                }
            }
            let waited = shared.over.wait_timeout(replay, REPLAY_POLL);
            replay = waited.unwrap_or_else(PoisonError::into_inner).0;
        }
        replay.fetched_bytes()
    }

    fn start_pool(&self, id: DeviceId, workers: u64) -> Option<Pool> {
        let owner = match self.root.clone() {
            Some(root) => Owner::Root {
                root,
                id,
                quota: Budget::new(workers, None),
            },
            None => Owner::Device {
                id,
                may_hang: self.snapshot.get().mounts.of(id).any(|it| it.is_fuse()),
            },
        };
        let queue = Arc::new(DeviceQueue(Arc::clone(&self.shared), id));
        let niceness = rustix::process::getpriority_process(None).unwrap_or(0);
        Pool::start(queue, owner, self.snapshot.clone(), niceness).ok()
    }
}

/// The mounts as a process would see them whose root is `root`.
fn mounts_below(snapshot: &Snapshot, root: &Name) -> Vec<Mount> {
    // In a container, nothing tells which device lies below an overlay.
    let unknown = Device {
        largest: ASSUMED_REQUEST_PAGES,
        ..Device::default()
    };
    let device = |mount: &crate::mounts::Mount| {
        let device = snapshot.device(mount)?;
        let is_unknown = mount.is_stacked() && device.largest == Device::default().largest;
        Some(Device {
            largest: if is_unknown {
                unknown.largest
            } else {
                device.largest
            },
            // The volume holds files outside the root too.
            has_volume: false,
            ..device
        })
    };
    let inside = snapshot.mounts.iter().filter_map(|mount| {
        let rest = below(mount.point.as_bytes(), root.as_bytes())?;
        Some(Mount {
            point: Name::new(&[b"/", rest].concat()),
            device: device(mount),
        })
    });
    let around = Mount {
        point: "/".into(),
        device: (snapshot.mounts.holding(root.as_bytes())).map_or(Some(unknown), device),
    };
    inside.chain([around]).collect()
}

/// The replay, as the workers of one device see it.
struct DeviceQueue(Arc<Shared>, DeviceId);

impl Scheduler for DeviceQueue {
    fn has_command(&self) -> bool {
        lock(&self.0.replay).has_command(self.1, self.0.now_ns())
    }

    fn next_command(&self) -> Option<Command<Handle>> {
        let (mut replay, now_ns) = (lock(&self.0.replay), self.0.now_ns());
        let command = replay.next_command(self.1, now_ns);
        if command.is_none() && replay.is_over(now_ns) {
            self.0.over.notify_one();
        }
        command
    }

    fn complete(&self, ticket: Ticket, completion: Completion<Handle>) {
        lock(&self.0.replay).complete(self.1, ticket, completion);
    }
}
