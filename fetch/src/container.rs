//! The devices that a container's files lie on.

use engine::{Mount, Name};

use crate::device::Snapshot;
use crate::mounts::rebase;

/// The mounts of the process `pid`, for the engine. It touches none of them.
pub fn mounts(pid: u32, own: &Snapshot) -> std::io::Result<Vec<Mount>> {
    let mut mounts = match of_chroot(pid, own) {
        Some(mounts) => mounts,
        None => Snapshot::of_process(pid, own)?.for_engine(),
    };
    for mount in &mut mounts {
        mount.point = engine::container::name(mount.point.as_bytes());
    }
    Ok(mounts)
}

/// The root folder of the process `pid`, if it has entered that within the host's mount namespace.
pub(crate) fn root_on_host(pid: u32) -> Option<Name> {
    let link = |process: &str, name| std::fs::read_link(format!("/proc/{process}/{name}")).ok();
    let (pid, namespace) = (pid.to_string(), "ns/mnt");
    let entered = link(&pid, namespace)?;
    // The service has a namespace of its own, which the host's mounts are propagated to.
    let is_entered = |process| link(process, namespace).as_ref() == Some(&entered);
    (is_entered("self") || is_entered("1")).then_some(())?;
    // Seen from a container, the host's own root has this name too.
    Some(link(&pid, "root")?.as_path().into()).filter(|it: &Name| it.as_bytes() != b"/")
}

/// A process's own list of mounts keeps its root busy while it is open, so ours is used if it can be.
fn of_chroot(pid: u32, own: &Snapshot) -> Option<Vec<Mount>> {
    let (root, top) = (root_on_host(pid)?, Name::from("/"));
    let inside = |mount: Mount| {
        let point = Name::new(&rebase(mount.point.as_bytes(), &root, &top)?);
        Some(Mount { point, ..mount })
    };
    let mounts: Vec<Mount> = own.for_engine().into_iter().filter_map(inside).collect();
    mounts.iter().any(|it| it.point == top).then_some(mounts)
}
