//! Files striped over several disks, each with a sorted queue.

use engine::profile::Profile;

use crate::simulate::Discipline;
use crate::simulate::device::{Device, Request, Ticket};
use crate::simulate::units::{BlockKey, Nanos};

/// A request to one of the disks.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Fetch {
    disk: u8,
    ticket: Ticket,
}

pub(super) struct Array {
    disks: Vec<Device>,
    block_bytes: u64,
    /// A stripe unit is the device's largest request.
    stripe_blocks: u64,
    pub now: Nanos,
}

impl Array {
    pub fn new(profile: &Profile, disks: u8, block_bytes: u64) -> Self {
        let disk = |_| Device::new(profile, Discipline::Clook, true);
        Self {
            disks: (0..disks).map(disk).collect(),
            block_bytes,
            stripe_blocks: (profile.largest_request_bytes / block_bytes).max(1),
            now: Nanos(0),
        }
    }

    /// Whether no request can hold both `block` and the one before it.
    pub fn starts_stripe(&self, block: BlockKey) -> bool {
        block.index.is_multiple_of(self.stripe_blocks)
    }

    /// Asks for `blocks` blocks of one stripe unit, from `first` on.
    pub fn fetch(&mut self, first: BlockKey, blocks: u64, urgent: bool) -> Fetch {
        let disks = self.disks.len() as u64;
        let stripe = first.index / self.stripe_blocks;
        let disk = (first.file.0 % disks + stripe) % disks;
        let on_disk = stripe / disks * self.stripe_blocks + first.index % self.stripe_blocks;
        let byte = |block: u64| block.saturating_mul(self.block_bytes);
        let request = Request {
            file: first.file,
            bytes: byte(on_disk)..byte(on_disk + blocks),
            urgent,
        };
        Fetch {
            disk: disk as u8,
            ticket: self.disks[disk as usize].submit(self.now, request),
        }
    }

    pub fn is_done(&self, fetch: Fetch) -> bool {
        self.disks[usize::from(fetch.disk)].is_done(fetch.ticket)
    }

    /// Lets time pass until `time`.
    pub fn pass(&mut self, time: Nanos) {
        self.now = self.now.max(time);
        for disk in &mut self.disks {
            while disk.next_done().is_some_and(|due| due <= self.now) {
                disk.complete();
            }
        }
    }

    /// Lets time pass until `fetch` is done.
    pub fn wait(&mut self, fetch: Fetch) {
        let disk = usize::from(fetch.disk);
        self.disks[disk].promote(fetch.ticket);
        while !self.is_done(fetch)
            && let Some(due) = self.disks[disk].next_done()
        {
            self.pass(due);
        }
    }
}
