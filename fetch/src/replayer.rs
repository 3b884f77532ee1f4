//! Runs the engine's [`Replay`] on real files, with a pool of workers for each device.

use std::path::Path;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

use engine::budget::Budget;
use engine::filter::below;
use engine::layout::Layout;
use engine::schedule::{Command, Completion, Device, DeviceId, Failure, Operation, Ticket};
use engine::table::{Step, Table, Version};
use engine::time::after;
use engine::tuning::runtime::{ASSUMED_REQUEST_PAGES, REPLAY_POLL, REPLAY_YIELD};
use engine::{Mount, Name, Replay};
use foldhash::HashMap;

use crate::cache::gate::Gate;
use crate::cache::root::Root;
use crate::device::Snapshot;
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
    checks: Mutex<Checks>,
}

#[derive(Default)]
struct Checks {
    /// What each open that is under way should find.
    expected: HashMap<(DeviceId, Ticket), (Name, Version)>,
    changed: Vec<Name>,
}

impl Shared {
    fn now_ns(&self) -> i64 {
        after(0, self.started.elapsed())
    }
}

pub struct Replayer {
    shared: Arc<Shared>,
    pub gate: Gate,
    root: Option<Root>,
    /// A thread that waits for a FUSE server cannot be killed, and keeps its container or job from
    /// ending. So a pack's word alone is not enough to ask one.
    held: Vec<DeviceId>,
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
        let queues = mounts.iter().filter_map(|it| Some(it.device?.id));
        let held = queues
            .filter(|&id| root.is_some() && snapshot.may_hang(id))
            .collect();
        let mut replayer = Self {
            shared: Arc::new(Shared {
                replay: Mutex::new(Replay::new(mounts, spare_bytes, most_bytes, processors)),
                over: Condvar::new(),
                started: Instant::now(),
                checks: Mutex::default(),
            }),
            gate: Gate::default(),
            root: root.clone(),
            held,
        };
        replayer.gate.set_snapshot(snapshot);
        if let Some(root) = root {
            replayer.admit(root.path.as_bytes());
        }
        replayer
    }

    /// See [`Replay::set_layout`].
    pub fn set_layout(&self, layout: Arc<Layout>) {
        lock(&self.shared.replay).set_layout(layout);
    }

    /// See [`Replay::add`].
    pub fn add(&self, table: &Table, steps: &[Step], is_early: bool) {
        lock(&self.shared.replay).add(table, steps, is_early);
    }

    /// Returns the bytes that were asked for, when they have arrived or `limit` has passed.
    pub fn run(self, limit: Duration) -> u64 {
        self.run_while(spare_tasks() / 4, |it| it.elapsed() < limit)
    }

    /// The same with at most so many `threads`, until `goes_on` says no. That is asked at once,
    /// many times a second, and at the end.
    pub fn run_while(mut self, threads: u64, mut goes_on: impl FnMut(&mut Self) -> bool) -> u64 {
        let shared = Arc::clone(&self.shared);
        let mut unserved: Vec<DeviceId> = lock(&shared.replay).devices().collect();
        self.held.retain(|id| unserved.contains(id));
        // One of each pool's threads starts the others.
        let workers = (threads / unserved.len().max(1) as u64).saturating_sub(1);
        let (mut pools, mut others) = (Vec::new(), OtherReads::default());
        let mut is_over = workers == 0;
        while goes_on(&mut self) && !is_over {
            for id in unserved.extract_if(.., |id| !self.held.contains(id)) {
                pools.extend(self.start_pool(id, workers).map(|pool| (id, pool)));
            }
            let mut replay = lock(&shared.replay);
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
            is_over = replay.is_over(shared.now_ns()) || pools.is_empty() && unserved.is_empty();
        }
        lock(&shared.replay).fetched_bytes()
    }

    pub fn elapsed(&self) -> Duration {
        self.shared.started.elapsed()
    }

    /// Whether some of a pack's files lie on a FUSE mount that has not been [admitted](Self::admit).
    pub fn is_holding(&self) -> bool {
        !self.held.is_empty()
    }

    /// Lets the mount that holds the absolute `path` be fetched from.
    pub fn admit(&mut self, path: &[u8]) {
        let device = self.device_of(path);
        self.held.retain(|&id| Some(id) != device);
    }

    /// Keeps the queue short, for a while, on the device where `pid` reads the absolute `path`.
    pub fn give_way(&self, pid: u32, path: &[u8]) {
        if let Some(device) = self.device_of(path) {
            let until_next_look = after(self.shared.now_ns(), REPLAY_POLL);
            lock(&self.shared.replay).give_way(device, pid, until_next_look);
        }
    }

    /// The files that have been found missing or of another size since the last call.
    pub fn take_changed(&self) -> Vec<Name> {
        std::mem::take(&mut lock(&self.shared.checks).changed)
    }

    fn device_of(&self, path: &[u8]) -> Option<DeviceId> {
        let snapshot = self.gate.snapshot();
        Some(snapshot.device(snapshot.mounts.holding(path)?)?.id)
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
                may_hang: self.gate.snapshot().may_hang(id),
            },
        };
        let queue = Arc::new(DeviceQueue(Arc::clone(&self.shared), id));
        let niceness = rustix::process::getpriority_process(None).unwrap_or(0);
        Pool::start(queue, owner, self.gate.clone(), niceness).ok()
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
        if let Some(Command {
            ticket,
            operation: Operation::Open(open),
        }) = &command
            && let Some(version) = open.file.version
        {
            let expected = (open.file.path.clone(), version);
            lock(&self.0.checks)
                .expected
                .insert((self.1, *ticket), expected);
        }
        command
    }

    fn complete(
        &self,
        ticket: Ticket,
        completion: Completion<Handle>,
        _: Option<&Name>,
    ) -> Option<Command<Handle>> {
        if let Completion::Opened(found, _) = &completion {
            let mut checks = lock(&self.0.checks);
            let expected = checks.expected.remove(&(self.1, ticket));
            let changed = expected.filter(|(_, version)| match found {
                Ok(found) => !version.matches(found.version),
                Err(failure) => *failure == Failure::NotFound,
            });
            checks.changed.extend(changed.map(|(path, _)| path));
        }
        lock(&self.0.replay).complete(self.1, ticket, completion);
        None
    }
}
