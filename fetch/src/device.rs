//! The mounted devices, as the kernel and `calibrate` describe them.

use std::path::{Path, PathBuf};

use engine::profile::Profile;
use engine::schedule::{Cost, Device, DeviceId};
use engine::{Name, Pages};
use foldhash::HashMap;

use crate::cache::file::LONGEST_READ;
use crate::cache::volume::{self, Volume};
use crate::cache::walk::Place;
use crate::mounts::{Mount, MountTable, Mounts};
use crate::sysfs::{attribute, whole_disk};

/// The 128 KiB of a compressed extent of btrfs, and of a block of squashfs by default.
const CLUSTER_PAGES: u32 = 32;

/// The mounts at one moment, and the devices of those that can be fetched from.
#[derive(Debug, Default)]
pub struct Snapshot {
    pub mounts: Mounts,
    devices: HashMap<DeviceId, Device>,
    /// The mounts that may hang, the deepest first.
    barriers: Vec<Mount>,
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
                (before.devices.get(&mount.device).copied())
                    .filter(|it| has_stayed(mount.device) && has_stayed(it.id))
                    .unwrap_or_else(|| describe(mounts.below(mount).unwrap_or(mount)))
            });
            let is_its = |it: &&Profile| {
                (it.mount_point.as_deref()).is_some_and(|it| Name::from(it) == mount.point)
            };
            if let Some(profile) = profiles.iter().find(is_its) {
                costs.entry(device.id).or_insert_with(|| profile.into());
            }
        }
        for device in devices.values_mut() {
            device.profile = costs.get(&device.id).copied();
        }
        // An overlay's layers are those that their names led to when it was mounted.
        let may_hang = |mount: &&Mount| match mount.is_overlay() && before.has(mount) {
            true => before.barriers.contains(mount),
            false => mounts.may_hang(mount),
        };
        Self {
            barriers: mounts.iter().filter(may_hang).cloned().collect(),
            mounts,
            devices,
        }
    }

    /// The mounts of the process `pid`, none of which it touches. A container of another user
    /// namespace can mount anything at any time, so it shares no queue.
    pub fn of_process(pid: u32, own: &Self) -> std::io::Result<Self> {
        let mounts = MountTable::of(pid)?.read()?;
        let pid = pid.to_string();
        let is_trusted = namespace(&pid, "user") == namespace("self", "user");
        let barrier = namespace(&pid, "mnt").unwrap_or(u32::MAX);
        let device = |mount: &Mount| match own.devices.get(&mount.device) {
            Some(&device) if is_trusted => (mount.device, device),
            _ => {
                let disk = (own.mounts.below(mount)).and_then(|it| own.devices.get(&it.device));
                (
                    mount.device,
                    isolated(disk.copied().unwrap_or_default(), barrier),
                )
            }
        };
        let may_hang = |mount: &&Mount| match own.devices.contains_key(&mount.device) {
            true => own.barriers.iter().any(|it| it.device == mount.device),
            false => mount.has_server() || mount.is_overlay(),
        };
        Ok(Self {
            devices: (mounts.iter().filter(|it| it.is_fetchable()).map(device)).collect(),
            barriers: mounts.iter().filter(may_hang).cloned().collect(),
            mounts,
        })
    }

    fn has(&self, mount: &Mount) -> bool {
        self.mounts.with_id(mount.id) == Some(mount)
    }

    /// The device that holds the data of `mount`, with the id of its queue. An overlay shares that of
    /// its layer, but what lies on or behind a mount that may hang has a queue apart.
    pub fn device(&self, mount: &Mount) -> Option<Device> {
        let device = *self.devices.get(&mount.device)?;
        // A server's own mounts have their own device numbers, and so their own queues.
        let is_in_the_way =
            |it: &&Mount| it.is_above(&mount.point) && (it.is_overlay() || it.kind != mount.kind);
        Some(match self.barriers.iter().find(is_in_the_way) {
            Some(barrier) => isolated(device, barrier.device.0 as u32),
            None => device,
        })
    }

    /// Whether the workers of `queue` may get into a wait that no signal ends.
    pub fn may_hang(&self, queue: DeviceId) -> bool {
        queue.is_isolated() || self.mounts.of(queue).any(Mount::is_fuse)
    }

    /// Whether `place` has files of `queue`, or lies on the way to those.
    pub(crate) fn leads_to(&self, place: Place, queue: DeviceId) -> bool {
        let is_its = |mount: &Mount| self.device(mount).is_some_and(|it| it.id == queue);
        let has_below = |above: &Mount| {
            is_its(above) || (self.mounts.iter()).any(|it| above.is_above(&it.point) && is_its(it))
        };
        match self.mounts.with_id(place.mount) {
            Some(mount) => has_below(mount),
            None => self.mounts.of(place.device).any(is_its),
        }
    }

    pub fn for_engine(&self) -> Vec<engine::Mount> {
        let mount = |mount: &Mount| engine::Mount {
            point: mount.point.clone(),
            device: self.device(mount),
        };
        self.mounts.iter().map(mount).collect()
    }
}

fn isolated(device: Device, barrier: u32) -> Device {
    Device {
        id: device.id.isolated(barrier),
        is_anonymous: true,
        has_volume: false,
        ..device
    }
}

/// The number of a namespace of `process`.
fn namespace(process: &str, kind: &str) -> Option<u32> {
    let found = std::fs::metadata(format!("/proc/{process}/ns/{kind}")).ok()?;
    Some(std::os::unix::fs::MetadataExt::ino(&found) as u32)
}

/// The sysfs folder of the disk behind `mount`, if it has one.
pub fn disk_folder(mount: &Mount) -> Option<PathBuf> {
    let by_number = Path::new("/sys/dev/block").join(mount.number());
    // btrfs mounts have numbers of their own, and name their disk only as the source.
    let by_source = || volume::folder_of_node(&mount.source).filter(|_| !mount.has_server());
    let folder = Some(by_number)
        .filter(|folder| folder.exists())
        .or_else(by_source)?;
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
        has_server: mount.needs_trials(),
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
    let disk = volume::folder_of_node(&mount.source)?.read_link().ok()?;
    let member = Path::new("devices").join(disk.file_name()?);
    let all = std::fs::read_dir("/sys/fs/btrfs").ok()?.flatten();
    all.map(|it| it.path()).find(|it| it.join(&member).exists())
}

#[cfg(test)]
mod tests {
    use super::*;

    const LAYERS: &str = "901 0 0:901 / / rw - nfs4 server:/ rw\n\
        902 901 7:902 / /image ro - squashfs none ro\n\
        903 901 0:903 / /home rw - btrfs none rw,compress=zstd:1\n";
    const OVERLAYS: &str = "904 901 0:904 / /live rw - overlay none rw,lowerdir=/image,upperdir=/u\n\
        905 901 0:905 / /nested rw - overlay none rw,lowerdir=/live/a,upperdir=/v\n";

    fn snapshot(mountinfo: &str, before: &Snapshot) -> Snapshot {
        Snapshot::new(Mounts::parse(mountinfo.as_bytes()), &[], before)
    }

    fn device(snapshot: &Snapshot, path: &str) -> Device {
        let mount = snapshot.mounts.holding(path.as_bytes()).unwrap();
        snapshot.device(mount).unwrap()
    }

    #[test]
    fn an_overlay_reads_from_the_device_of_its_layer_while_that_is_mounted() {
        let both = snapshot(&[LAYERS, OVERLAYS].concat(), &Snapshot::default());
        let ids = ["/live", "/nested"].map(|it| device(&both, it).id.disk());
        assert_eq!(ids, [device(&both, "/image").id; 2]);

        let alone = snapshot(OVERLAYS, &both);
        let id = device(&alone, "/nested").id;
        assert!(alone.mounts.of(id).next().is_some());
    }

    #[test]
    fn a_composefs_root_has_the_queue_of_the_disk_with_its_data() {
        for layers in [
            "lowerdir+=/run/lower,datadir+=/sysroot/objects",
            "lowerdir=/run/lower::/sysroot/objects",
        ] {
            let mountinfo = format!(
                "901 0 0:901 / / ro - overlay composefs ro,{layers},metacopy=on\n\
                902 901 7:902 / /run/lower ro - erofs /dev/loop0 ro\n\
                903 901 8:903 / /sysroot ro - xfs /dev/sda3 rw\n"
            );
            let all = snapshot(&mountinfo, &Snapshot::default());
            assert_eq!(device(&all, "/usr").id, device(&all, "/sysroot").id);
        }
    }

    #[test]
    fn a_disk_that_is_reached_through_a_server_has_a_queue_apart() {
        let more = "906 901 0:906 / /fuse rw - fuse.a none rw\n\
            907 906 7:902 / /fuse/image ro - squashfs none ro\n";
        let all = snapshot(&[LAYERS, more].concat(), &Snapshot::default());
        let ids = ["/image", "/fuse", "/fuse/image"].map(|it| device(&all, it).id);
        assert_eq!(ids.map(|it| all.may_hang(it)), [false, true, true]);
        assert_eq!((ids[2].disk(), ids[1].is_isolated()), (ids[0], false));
    }

    #[test]
    fn compressed_file_systems_are_read_in_clusters() {
        let all = snapshot(LAYERS, &Snapshot::default());
        let clusters = ["/", "/image", "/home"].map(|it| device(&all, it).cluster);
        assert_eq!(clusters, [1, 32, 32]);
    }
}
