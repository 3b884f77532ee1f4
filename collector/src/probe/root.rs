//! Whether a process runs in a container, and which of its files lie inside that.

use engine::Name;
use engine::filter::below;
use probe_ebpf::flag;

use super::names::Known;

/// overlayfs and FUSE, from `linux/magic.h`.
const STACKED: [u32; 2] = [0x794c_7630, 0x6573_5546];

/// A container's root folder.
pub(super) struct Root {
    path: Name,
    is_unreachable: bool,
    is_pivoted: bool,
}

impl Root {
    /// A plain `chroot` makes no container: its files have paths that last.
    pub(super) fn of_container(root: &Known, event_flags: u8) -> Option<Self> {
        let is_unreachable = root.flags & flag::UNREACHABLE != 0;
        let is_pivoted = event_flags & flag::PIVOTED != 0;
        (is_unreachable || is_pivoted || STACKED.contains(&root.magic)).then(|| Self {
            path: root.path.clone(),
            is_unreachable,
            is_pivoted,
        })
    }

    /// How many bytes of `path` lead to this root, unless it is a file of the host, as in a volume.
    pub(super) fn length_in(&self, path: &Name, name_flags: u8) -> Option<u16> {
        let is_unreachable = name_flags & flag::UNREACHABLE != 0;
        let root = self.path.as_bytes();
        if is_unreachable == self.is_unreachable && below(path.as_bytes(), root).is_some() {
            return Some(root.strip_suffix(b"/").unwrap_or(root).len() as u16);
        }
        (is_unreachable && self.is_pivoted).then_some(0)
    }
}
