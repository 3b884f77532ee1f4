//! The engine of one simulated host, and its commands that are under way.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use engine::profile::Profile;
use engine::schedule::{self, Completion, Cost, Device, DeviceId, Open};
use engine::{Engine, Mount, Name};

use crate::simulate::advisor::Prepared;
use crate::simulate::device::Ticket;
use crate::simulate::units::Nanos;

pub(super) const DEVICE: DeviceId = DeviceId(0);
/// As on the machine that the simulator was checked against.
const PROCESSORS: usize = 2;

/// All that the simulator keeps of an open file.
#[derive(Clone, Copy, Debug)]
pub(super) struct FileSize(pub u64);

pub(super) enum Work {
    Open {
        open: Open,
        began: Nanos,
        /// Of the metadata that has been requested for it.
        bytes: u64,
    },
    Read {
        /// Those that have not been seen to arrive.
        requests: VecDeque<Ticket>,
        began: Nanos,
        first: Option<Duration>,
    },
}

pub(super) struct Agent {
    pub engine: Engine<FileSize>,
    pub table: Option<Arc<Prepared>>,
    /// Commands, each with the request that it waits for.
    pub blocked: Vec<(Ticket, schedule::Ticket, Work)>,
}

impl Agent {
    /// Everything lies on one ext4 device, which has been calibrated.
    pub fn new(profile: &Profile) -> Self {
        let (mut engine, cost) = (Engine::new(PROCESSORS), Cost::from(profile));
        let device = Some(Device {
            id: DEVICE,
            is_anonymous: false,
            profile: Some(cost),
            largest: cost.largest,
            has_volume: true,
            has_server: false,
            cluster: 1,
        });
        let point = Name::default();
        engine.set_mounts(vec![Mount { point, device }], 0);
        Self {
            engine,
            table: None,
            blocked: Vec::new(),
        }
    }

    pub fn complete(
        &mut self,
        ticket: schedule::Ticket,
        completion: Completion<FileSize>,
        now: Nanos,
    ) {
        self.engine.complete(DEVICE, ticket, completion, now.ns());
    }
}
