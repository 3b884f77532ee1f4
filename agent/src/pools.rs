//! A pool of workers for each device, so that a hung mount holds up only its own.

use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::time::Instant;

use engine::schedule::DeviceId;
use fetch::device::disk_folder;
use fetch::power::Standby;
use fetch::{Owner, Pool};
use foldhash::HashMap;

use crate::shared::{DeviceQueue, Shared};

struct Workers {
    pool: Pool,
    may_hang: bool,
    standby: Standby,
}

pub struct Pools {
    shared: Arc<Shared>,
    devices: HashMap<DeviceId, Workers>,
    /// Whether commands wait for a disk to wake.
    pub waits_for_disk: bool,
}

impl Pools {
    pub fn new(shared: Arc<Shared>) -> Self {
        let devices = HashMap::default();
        Self {
            shared,
            devices,
            waits_for_disk: false,
        }
    }

    /// Sets workers on the engine's commands. Those for a sleeping disk wait until a program wakes it.
    pub fn wake(&mut self) {
        let (mut engine, now_ns) = (self.shared.engine(), self.shared.now_ns());
        let mut ready: Vec<DeviceId> = engine.devices().collect();
        self.devices.retain(|id, _| ready.contains(id));
        ready.retain(|&id| engine.has_command(id, now_ns));
        drop(engine);
        self.waits_for_disk = false;
        for id in ready {
            let workers = match self.devices.entry(id) {
                Entry::Occupied(known) => Some(known.into_mut()),
                Entry::Vacant(new) => start(&self.shared, id).map(|it| new.insert(it)),
            };
            if let Some(workers) = workers {
                match workers.standby.is_asleep(Instant::now()) {
                    true => self.waits_for_disk = true,
                    false => workers.pool.wake(),
                }
            }
        }
    }

    /// Must be called every few seconds, since idleness shows only between two looks.
    pub fn watch_disks(&mut self) {
        for workers in self.devices.values_mut() {
            workers.standby.is_asleep(Instant::now());
        }
    }

    /// Drops the pools of devices that have gone.
    pub fn follow_mounts(&mut self) {
        let snapshot = self.shared.gate.snapshot();
        self.devices.retain(|&id, workers| {
            let is_mounted = id.is_isolated() || snapshot.mounts.of(id).next().is_some();
            is_mounted && snapshot.may_hang(id) == workers.may_hang
        });
    }
}

fn start(shared: &Arc<Shared>, id: DeviceId) -> Option<Workers> {
    let snapshot = shared.gate.snapshot();
    let queue = Arc::new(DeviceQueue(Arc::clone(shared), id));
    // What is left for a device that has gone still has to be closed and settled.
    let (mount, may_hang) = (snapshot.mounts.of(id).next(), snapshot.may_hang(id));
    let owner = Owner::Device { id, may_hang };
    let pool = Pool::start(queue, owner, shared.gate.clone(), shared.niceness);
    Some(Workers {
        pool: pool
            .inspect_err(|error| log::debug!("cannot start a worker: {error}"))
            .ok()?,
        may_hang,
        standby: (mount.and_then(disk_folder).as_deref())
            .map_or_else(Standby::default, Standby::watch),
    })
}
