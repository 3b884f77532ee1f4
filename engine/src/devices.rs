//! Which device a path lies on, and each device's queue.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::Name;
use crate::budget::Budget;
use crate::filter::below;
use crate::layout::Layout;
use crate::mount::Mount;
use crate::schedule::{Device, DeviceId, Estimator, Queue, Shaper};
use crate::tuning::schedule::FIRST_LATENCY_S;

#[derive(Debug)]
pub struct Devices<H> {
    /// The deepest first.
    mounts: Vec<Mount>,
    /// Those of the latest container. Events do not say which they come from, and most lie alike.
    pub container_mounts: Vec<Mount>,
    /// Of the devices that anything has been wanted of.
    pub queues: BTreeMap<DeviceId, Queue<H>>,
    pub layout: Arc<Layout>,
    budget: Arc<Budget>,
    processors: usize,
}

impl<H> Devices<H> {
    pub fn new(budget: Arc<Budget>, processors: usize) -> Self {
        Self {
            mounts: Vec::new(),
            container_mounts: Vec::new(),
            queues: BTreeMap::new(),
            layout: Arc::default(),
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
            device.is_some() || !queue.estimator.device.is_anonymous || !is_spent(queue)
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

    /// A name for the device `id` that outlasts its number: the highest point at which it is mounted.
    pub fn point_of(&self, id: DeviceId) -> Name {
        let is_its = |it: &&Mount| it.device.is_some_and(|it| it.id.disk() == id.disk());
        (self.mounts.iter().rfind(is_its)).map_or_else(Name::default, |it| it.point.clone())
    }

    /// What one request to the device of `path` is taken to wait.
    pub fn latency_s(&self, path: &Name) -> f64 {
        let device = self.holding(path, &self.container_mounts);
        let measured = device.and_then(|it| Some(self.queues.get(&it.id)?.estimator.cost()));
        (measured.or(device.and_then(|it| it.profile))).map_or(FIRST_LATENCY_S, |it| it.latency_s)
    }

    /// The queue for `path`, if its device has one.
    pub fn queue_of(&mut self, path: &Name) -> Option<&mut Queue<H>> {
        let id = self.holding(path, &self.container_mounts)?.id;
        self.queues.get_mut(&id)
    }

    pub fn queue(&mut self, device: Device) -> &mut Queue<H> {
        if device.id.is_isolated() && !self.queues.contains_key(&device.id) {
            self.inherit_queue(device);
        }
        let queue = self.queues.entry(device.id).or_insert_with(|| {
            let budget = Arc::clone(&self.budget);
            Queue::new(
                Estimator::new(device),
                Shaper::default(),
                budget,
                self.processors,
            )
        });
        queue.blocks.set_layout(&self.layout);
        queue
    }

    /// Nothing tells when a container's mounts go. So the next one takes over a queue that has run
    /// dry, with what that has measured of the disk, and the other such queues end.
    fn inherit_queue(&mut self, device: Device) {
        let is_mounted =
            |id| (self.mounts.iter()).any(|it| it.device.is_some_and(|it| it.id == id));
        let spent = (self.queues).extract_if(.., |&id, queue| {
            id.is_isolated() && is_spent(queue) && !is_mounted(id)
        });
        if let Some((_, mut queue)) = spent.filter(|it| it.0.disk() == device.id.disk()).last() {
            queue.estimator.device = device;
            self.queues.insert(device.id, queue);
        }
    }
}

fn is_spent<H>(queue: &Queue<H>) -> bool {
    queue.is_idle() && queue.is_drained()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_queues_of_containers_do_not_outlast_them() {
        let mut devices: Devices<()> = Devices::new(Budget::new(0, None), 1);
        let disks = (1..1000).map(|number| DeviceId(number % 3).isolated(number as u32));
        for id in [DeviceId(1)].into_iter().chain(disks) {
            let device = Device {
                id,
                ..Device::default()
            };
            assert_eq!(devices.queue(device).estimator.device.id, id);
        }
        let left = [DeviceId(1), DeviceId(0).isolated(999)];
        assert!(devices.queues.keys().eq(&left));
    }
}
