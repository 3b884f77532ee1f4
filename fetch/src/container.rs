//! The devices that a container's files lie on.

use crate::device::Snapshot;

/// The mounts of the process `pid`, for the engine. It touches none of them.
pub fn mounts(pid: u32, own: &Snapshot) -> std::io::Result<Vec<engine::Mount>> {
    let mut mounts = Snapshot::of_process(pid, own)?.for_engine();
    for mount in &mut mounts {
        mount.point = engine::container::name(mount.point.as_bytes());
    }
    Ok(mounts)
}
