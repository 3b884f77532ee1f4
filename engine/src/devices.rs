//! Which device a path lies on, and each device's queue.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::Name;
use crate::budget::Budget;
use crate::filter::below;
use crate::mount::Mount;
use crate::schedule::{Device, DeviceId, Estimator, Queue, Shaper};

#[derive(Debug)]
pub struct Devices<H> {
    /// The deepest first.
    mounts: Vec<Mount>,
    /// Those of the latest container. Events do not say which they come from, and most lie alike.
    pub container_mounts: Vec<Mount>,
    /// Of the devices that anything has been wanted of.
    pub queues: BTreeMap<DeviceId, Queue<H>>,
    budget: Arc<Budget>,
    processors: usize,
}

impl<H> Devices<H> {
    pub fn new(budget: Arc<Budget>, processors: usize) -> Self {
        Self {
            mounts: Vec::new(),
            container_mounts: Vec::new(),
            queues: BTreeMap::new(),
            budget,
            processors,
        }
    }

    /// Returns whether a device that has been fetched from has gone.
    pub fn set_mounts(&mut self, mounts: Vec<Mount>) -> bool {
        let find = |mounts: &[Mount], id| {
            mounts
                .iter()
                .find_map(|it| it.device.filter(|it| it.id == id))
        };
        let mut has_gone = false;
        self.queues.retain(|&id, queue| {
            let device = find(&mounts, id);
            has_gone |= device.is_none() && find(&self.mounts, id).is_some();
            queue.estimator.device = device.unwrap_or(queue.estimator.device);
            // What was measured of a disk holds when it comes back.
            let is_spent = queue.is_idle() && queue.is_drained();
            device.is_some() || !queue.estimator.device.is_anonymous || !is_spent
        });
        self.mounts = mounts;
        has_gone
    }

    /// The device of the absolute `path`, if no symbolic link leads elsewhere. A container's file
    /// lies on one of the mounts `inside`.
    pub fn holding(&self, path: &Name, inside: &[Mount]) -> Option<Device> {
        // A mount without a point holds every name, as a trace may have relative ones.
        let holds = |mount: &&Mount| {
            mount.point.is_empty() || below(path.as_bytes(), mount.point.as_bytes()).is_some()
        };
        inside.iter().chain(&self.mounts).find(holds)?.device
    }

    /// The queue for `path`, if its device has one.
    pub fn queue_of(&mut self, path: &Name) -> Option<&mut Queue<H>> {
        let id = self.holding(path, &self.container_mounts)?.id;
        self.queues.get_mut(&id)
    }

    pub fn queue(&mut self, device: Device) -> &mut Queue<H> {
        self.queues.entry(device.id).or_insert_with(|| {
            let budget = Arc::clone(&self.budget);
            Queue::new(
                Estimator::new(device),
                Shaper::default(),
                budget,
                self.processors,
            )
        })
    }
}
