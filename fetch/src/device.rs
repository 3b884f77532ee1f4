//! The mounted devices, as the kernel and `calibrate` describe them.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use engine::Pages;
use engine::profile::Profile;
use engine::schedule::{Cost, Device, DeviceId};
use foldhash::HashMap;

use crate::cache::batch::LONGEST_READ;
use crate::cache::volume::Volume;
use crate::mounts::{Mount, Mounts};
use crate::sync::lock;
use crate::sysfs::{attribute, whole_disk};

/// The mounts at one moment, and the devices of those that can be fetched from.
#[derive(Debug, Default)]
pub struct Snapshot {
    pub mounts: Mounts,
    devices: HashMap<DeviceId, Device>,
}

impl Snapshot {
    /// A device that has stayed mounted since `before` is not asked for its limits again.
    pub fn new(mounts: Mounts, profiles: &[Profile], before: &Self) -> Self {
        let mut devices = HashMap::default();
        for mount in mounts.iter().filter(|mount| mount.is_fetchable()) {
            let has_stayed = before.mounts.of(mount.device).any(|old| old == mount);
            let known = before.device(mount).filter(|_| has_stayed);
            let device = devices.entry(mount.device).or_insert_with(|| Device {
                id: mount.device,
                is_anonymous: mount.is_anonymous(),
                profile: None,
                largest: known.map_or_else(
                    || largest_request(mounts.below(mount).unwrap_or(mount)),
                    |it| it.largest,
                ),
                has_volume: known.map_or_else(
                    || Volume::of([mount].into_iter()).is_some(),
                    |it| it.has_volume,
                ),
            });
            let is_its = |it: &&Profile| it.mount_point.as_deref() == Some(mount.point.as_path());
            device.profile = device
                .profile
                .or(profiles.iter().find(is_its).map(Cost::from));
        }
        Self { mounts, devices }
    }

    pub fn device(&self, mount: &Mount) -> Option<Device> {
        self.devices.get(&mount.device).copied()
    }

    /// The device that holds the data of `mount`, which may be another namespace's.
    pub fn device_below(&self, mount: &Mount) -> Option<Device> {
        self.device(self.mounts.below(mount)?)
    }

    pub fn for_engine(&self) -> Vec<engine::Mount> {
        let mount = |mount: &Mount| engine::Mount {
            point: mount.point.clone(),
            device: self.device(mount),
        };
        self.mounts.iter().map(mount).collect()
    }
}

/// The latest snapshot, for all workers.
#[derive(Clone, Debug, Default)]
pub struct SharedSnapshot(Arc<Mutex<Arc<Snapshot>>>);

impl SharedSnapshot {
    pub fn get(&self) -> Arc<Snapshot> {
        Arc::clone(&lock(&self.0))
    }

    pub fn set(&self, snapshot: Snapshot) {
        *lock(&self.0) = Arc::new(snapshot);
    }
}

/// The sysfs folder of the disk behind `mount`, if it has one.
pub fn disk_folder(mount: &Mount) -> Option<PathBuf> {
    let by_number = Path::new("/sys/dev/block").join(mount.number());
    // btrfs mounts have numbers of their own, and name their disk only as the source.
    let by_name = || {
        let node = mount
            .source
            .as_path()
            .strip_prefix("/dev")
            .map(|rest| Path::new("/dev").join(rest));
        Some(Path::new("/sys/class/block").join(node.ok()?.canonicalize().ok()?.file_name()?))
    };
    let folder = Some(by_number)
        .filter(|folder| folder.exists())
        .or_else(by_name)?;
    Some(whole_disk(&folder))
}

/// The longest prefetch that the kernel neither cuts short nor splits.
fn largest_request(mount: &Mount) -> u32 {
    let number = |folder: &Path, name| attribute(folder, name)?.parse::<u64>().ok();
    let of_disk = || {
        let queue = disk_folder(mount)
            .filter(|_| mount.kind != "btrfs")?
            .join("queue");
        // Prefetched pages are seldom neighbours in memory, so each takes a segment.
        let by_segments = number(&queue, "max_segments")? * rustix::param::page_size() as u64;
        Some(by_segments.min(number(&queue, "max_sectors_kb")? << 10))
    };
    let of_readahead = || {
        Some(
            number(
                &Path::new("/sys/class/bdi").join(mount.number()),
                "read_ahead_kb",
            )? << 10,
        )
    };
    let bytes = of_disk().or_else(of_readahead).filter(|&bytes| bytes > 0);
    bytes.map_or(Device::default().largest, |it| {
        Pages::covering(0, it.min(LONGEST_READ)).end
    })
}
