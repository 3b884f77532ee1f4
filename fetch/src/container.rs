//! The devices that a container's files lie on.

use std::os::unix::fs::MetadataExt;

use engine::schedule::{Device, DeviceId};

use crate::device::Snapshot;
use crate::mounts::{Mount, MountTable};

/// Marks the queue for a device's files in containers that ordinary users have put together. Any
/// layer of those may be a FUSE mount that never answers, which must hold up nobody else.
const ISOLATED: u64 = 1 << 63;

/// The device that the queue `id` reads from, and whether it is for such containers.
pub fn split(id: DeviceId) -> (DeviceId, bool) {
    (DeviceId(id.0 & !ISOLATED), id.0 & ISOLATED != 0)
}

/// The mounts of the process `pid`, for the engine. It touches none of them.
pub fn mounts(pid: u32, own: &Snapshot) -> std::io::Result<Vec<engine::Mount>> {
    let users = |of: &str| std::fs::metadata(format!("/proc/{of}/ns/user")).map(|it| it.ino());
    let is_trusted = users(&pid.to_string()).ok() == users("self").ok();
    let device = |mount: &Mount| match own.device_below(mount) {
        Some(device) if is_trusted => device,
        device => {
            let device = device.unwrap_or_default();
            Device {
                id: DeviceId(device.id.0 | ISOLATED),
                has_volume: false,
                ..device
            }
        }
    };
    let mount = |mount: &Mount| engine::Mount {
        point: engine::container::name(mount.point.as_bytes()),
        device: mount.is_fetchable().then(|| device(mount)),
    };
    Ok(MountTable::of(pid)?.read()?.iter().map(mount).collect())
}
