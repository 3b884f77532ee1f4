//! The mounted devices, as the kernel and `calibrate` describe them.

use std::ffi::OsString;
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

/// The 128 KiB of a compressed extent of btrfs, and of a block of squashfs by default.
const CLUSTER_PAGES: u32 = 32;

/// The mounts at one moment, and the devices of those that can be fetched from.
#[derive(Debug, Default)]
pub struct Snapshot {
    pub mounts: Mounts,
    devices: HashMap<DeviceId, Device>,
}

impl Snapshot {
    /// A device that has stayed mounted since `before` is not asked for its limits again.
    pub fn new(mounts: Mounts, profiles: &[Profile], before: &Self) -> Self {
        let mut devices: HashMap<DeviceId, Device> = HashMap::default();
        let mut costs: HashMap<DeviceId, Cost> = HashMap::default();
        for mount in mounts.iter().filter(|mount| mount.is_fetchable()) {
            let has_stayed =
                |id| (before.mounts.of(id)).any(|old| mounts.of(id).any(|it| it == old));
            let device = devices.entry(mount.device).or_insert_with(|| {
                (before.device(mount))
                    .filter(|it| has_stayed(mount.device) && has_stayed(it.id))
                    .unwrap_or_else(|| describe(mounts.below(mount).unwrap_or(mount)))
            });
            let is_its = |it: &&Profile| it.mount_point.as_deref() == Some(mount.point.as_path());
            if let Some(profile) = profiles.iter().find(is_its) {
                costs.entry(device.id).or_insert_with(|| profile.into());
            }
        }
        for device in devices.values_mut() {
            device.profile = costs.get(&device.id).copied();
        }
        Self { mounts, devices }
    }

    /// The device that holds the data of `mount`. An overlay shares that of its layer.
    pub fn device(&self, mount: &Mount) -> Option<Device> {
        self.devices.get(&mount.device).copied()
    }

    /// The same for a mount of another namespace.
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
    let by_name = || Some(Path::new("/sys/class/block").join(source_name(mount)?));
    let folder = Some(by_number)
        .filter(|folder| folder.exists())
        .or_else(by_name)?;
    Some(whole_disk(&folder))
}

fn describe(mount: &Mount) -> Device {
    let cluster = if mount.is_compressed {
        CLUSTER_PAGES
    } else {
        1
    };
    let whole_clusters = |pages: u32| pages - pages % cluster.min(pages);
    Device {
        id: mount.device,
        is_anonymous: mount.is_anonymous(),
        profile: None,
        largest: match mount.reads_synchronously() {
            true => cluster,
            false => whole_clusters(largest_request(mount)),
        },
        has_volume: Volume::of([mount].into_iter()).is_some(),
        cluster,
    }
}

/// The longest prefetch that the kernel neither cuts short nor splits.
fn largest_request(mount: &Mount) -> u32 {
    let number = |folder: &Path, name| attribute(folder, name)?.parse::<u64>().ok();
    let of_disk = |disk: &Path| {
        let queue = disk.join("queue");
        // Prefetched pages are seldom neighbours in memory, so each takes a segment.
        let by_segments = number(&queue, "max_segments")? * rustix::param::page_size() as u64;
        Some(by_segments.min(number(&queue, "max_sectors_kb")? << 10))
    };
    let of_readahead = |bdi: &Path| Some(number(bdi, "read_ahead_kb")? << 10);
    let bytes = match (mount.kind.as_str(), disk_folder(mount)) {
        // btrfs cuts a prefetch to a readahead of its own, whatever its disks take.
        ("btrfs", disk) => btrfs_folder(mount)
            .and_then(|it| of_readahead(&it.join("bdi")))
            .zip(disk.and_then(|it| of_disk(&it)))
            .map(|(readahead, request)| readahead.min(request)),
        (_, disk) => (disk.and_then(|it| of_disk(&it)))
            .or_else(|| of_readahead(&Path::new("/sys/class/bdi").join(mount.number()))),
    };
    (bytes.filter(|&bytes| bytes > 0)).map_or(Device::default().largest, |it| {
        Pages::covering(0, it.min(LONGEST_READ)).end
    })
}

/// The sysfs folder of the btrfs file system that has the source of `mount` among its devices.
fn btrfs_folder(mount: &Mount) -> Option<PathBuf> {
    let member = Path::new("devices").join(source_name(mount)?);
    let all = std::fs::read_dir("/sys/fs/btrfs").ok()?.flatten();
    all.map(|it| it.path()).find(|it| it.join(&member).exists())
}

/// The kernel's name for the source of `mount`, such as `dm-0` for a link in `/dev/mapper`.
fn source_name(mount: &Mount) -> Option<OsString> {
    let node = Some(mount.source.as_path()).filter(|it| it.starts_with("/dev"))?;
    Some(node.canonicalize().ok()?.file_name()?.to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    const LAYERS: &str = "1 0 0:901 / / rw - nfs4 server:/ rw\n\
        2 1 0:902 / /image ro - squashfs none ro\n\
        3 1 0:903 / /home rw - btrfs none rw,compress=zstd:1\n";
    const OVERLAYS: &str = "4 1 0:904 / /live rw - overlay none rw,lowerdir=/image,upperdir=/u\n\
        5 1 0:905 / /nested rw - overlay none rw,lowerdir=/live/a,upperdir=/v\n";

    fn snapshot(mountinfo: &str, before: &Snapshot) -> Snapshot {
        Snapshot::new(Mounts::parse(mountinfo.as_bytes()), &[], before)
    }

    fn device(snapshot: &Snapshot, path: &str) -> Device {
        let mount = snapshot.mounts.holding(path.as_bytes()).unwrap();
        snapshot.device(mount).unwrap()
    }

    #[test]
    fn an_overlay_shares_the_device_of_its_layer_while_that_is_mounted() {
        let both = snapshot(&[LAYERS, OVERLAYS].concat(), &Snapshot::default());
        let ids = ["/live", "/nested"].map(|it| device(&both, it).id);
        assert_eq!(ids, [device(&both, "/image").id; 2]);

        let alone = snapshot(OVERLAYS, &both);
        let id = device(&alone, "/nested").id;
        assert!(alone.mounts.of(id).next().is_some());
    }

    #[test]
    fn compressed_file_systems_are_read_in_clusters() {
        let all = snapshot(LAYERS, &Snapshot::default());
        let clusters = ["/", "/image", "/home"].map(|it| device(&all, it).cluster);
        assert_eq!(clusters, [1, 32, 32]);
    }
}
