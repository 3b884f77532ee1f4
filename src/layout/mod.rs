//! Paths in, their [placements](engine::layout) out, as the mounted file systems tell them.

mod squashfs;
mod tree;

use std::collections::BTreeMap;
use std::sync::Arc;

use engine::Name;
use engine::layout::Layout;
use fetch::device::Snapshot;
use fetch::mounts::MountTable;

pub use self::tree::Purpose;
use self::tree::Tree;

/// Leaves out the paths whose file systems have no layer that can be fetched from.
pub fn place<'a>(paths: impl IntoIterator<Item = &'a Name>, purpose: Purpose) -> Layout {
    let mounts = MountTable::open().and_then(|mut table| table.read());
    let snapshot = Snapshot::new(mounts.unwrap_or_default(), &[], &Snapshot::default());
    let mut trees: BTreeMap<u64, Option<Tree>> = BTreeMap::new();
    let entry = |path: &Name| {
        let mount = snapshot.mounts.holding(path.as_bytes())?;
        let tree = (trees.entry(mount.id)).or_insert_with(|| Tree::of(&snapshot, mount, purpose));
        let inside = engine::filter::below(path.as_bytes(), mount.point.as_bytes())?;
        Some((path.clone(), Arc::new(tree.as_mut()?.place(inside)?)))
    };
    paths.into_iter().filter_map(entry).collect()
}
