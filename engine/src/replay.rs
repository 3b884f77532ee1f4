//! Fetches lists of steps from beginning to end, where no events tell how a program gets on.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::budget::{Budget, Grant};
use crate::devices::Devices;
use crate::layout::Layout;
use crate::mount::Mount;
use crate::schedule::{
    Command, Completion, Device, DeviceId, Policy, PredictionId, Report, Ticket, Want,
};
use crate::table::{Step, Table};
use crate::time::after;
use crate::tuning::memory::REPLAY_DIVISOR;
use crate::tuning::schedule::MAX_REPLAYED_BYTES;

/// The queues of one replay. `H` is the executor's handle of an open file.
pub struct Replay<H> {
    devices: Devices<H>,
    lists: u64,
    has_early_steps: bool,
    /// Nothing shows when a page has been used, so all that was fetched stays on the budget.
    fetched: Grant,
    fetched_bytes: u64,
}

impl<H: Clone> Replay<H> {
    /// `mounts` has the deepest first. The page cache can grow by `spare_bytes`.
    pub fn new(
        mounts: Vec<Mount>,
        spare_bytes: u64,
        most_bytes: Option<u64>,
        processors: usize,
    ) -> Self {
        let limit = (spare_bytes / REPLAY_DIVISOR).min(most_bytes.unwrap_or(u64::MAX));
        let budget = Budget::new(limit, None);
        let mut devices = Devices::new(Arc::clone(&budget), processors);
        devices.set_mounts(mounts);
        Self {
            devices,
            lists: 0,
            has_early_steps: false,
            fetched: budget.empty_grant(),
            fetched_bytes: 0,
        }
    }

    /// It holds for the steps that are added afterwards.
    pub fn set_layout(&mut self, layout: Arc<Layout>) {
        self.devices.layout = layout;
    }

    /// Adds `steps`, which are in order of need. If they are `early`, nobody is waiting for them
    /// yet: they come last, and give way to [other reads](Self::record_wait).
    pub fn add(&mut self, table: &Table, steps: &[Step], is_early: bool) {
        let (id, policy) = (
            PredictionId(self.lists),
            Policy {
                is_early,
                ..Policy::LIST
            },
        );
        self.lists += 1;
        self.has_early_steps |= is_early;
        let mut routed: BTreeMap<DeviceId, (Device, Vec<Want>)> = BTreeMap::new();
        let (mut due_ns, mut bytes) = (0_i64, 0);
        for step in steps {
            bytes += step.action.bytes();
            if bytes > MAX_REPLAYED_BYTES {
                break;
            }
            let file = table.file(step.file);
            let Some(device) = self.devices.holding(&file.path, &[]) else {
                continue;
            };
            due_ns = after(0, step.due.into()).max(due_ns + 1);
            let (_, wants) = routed.entry(device.id).or_insert((device, Vec::new()));
            wants.push(Want {
                // No event will confirm it, so it has the full depth from the start.
                is_trigger: !is_early,
                ..Want::of_step(file.clone(), step, due_ns)
            });
        }
        for (device, wants) in routed.into_values() {
            let queue = self.devices.queue(device);
            queue.set_policy(id, policy);
            queue.add(id, wants, 0);
        }
    }

    /// The devices that have been given work.
    pub fn devices(&self) -> impl Iterator<Item = DeviceId> {
        self.devices.queues.keys().copied()
    }

    pub fn has_early_steps(&self) -> bool {
        self.has_early_steps
    }

    /// Takes in that some program has read from a device.
    pub fn record_wait(&mut self, now_ns: i64) {
        (self.devices.queues.values_mut()).for_each(|queue| queue.record_wait(None, now_ns));
    }

    /// Takes in that the process `pid` waits for something on `device` that no list has.
    pub fn give_way(&mut self, device: DeviceId, pid: u32, now_ns: i64) {
        if let Some(queue) = self.devices.queues.get_mut(&device) {
            queue.record_wait(Some(pid), now_ns);
        }
    }

    pub fn has_command(&mut self, device: DeviceId, now_ns: i64) -> bool {
        let queue = self.devices.queues.get_mut(&device);
        queue.is_some_and(|queue| queue.has_command(now_ns))
    }

    pub fn next_command(&mut self, device: DeviceId, now_ns: i64) -> Option<Command<H>> {
        (self.devices.queues.get_mut(&device)?).next_command(now_ns)
    }

    pub fn complete(&mut self, device: DeviceId, ticket: Ticket, completion: Completion<H>) {
        let Some(queue) = self.devices.queues.get_mut(&device) else {
            return;
        };
        for report in queue.complete(ticket, completion) {
            if let Report::Fetched(fetched) = report {
                self.fetched_bytes += fetched.pages.bytes();
                self.fetched.absorb(fetched.grant);
            }
        }
    }

    pub fn fetched_bytes(&self) -> u64 {
        self.fetched_bytes
    }

    /// Whether all has arrived that the budget has room for.
    pub fn is_over(&mut self, now_ns: i64) -> bool {
        self.devices.queues.values_mut().all(|queue| {
            queue.is_idle() && !queue.has_command(now_ns) && queue.deadline_ns().is_none()
        })
    }
}
