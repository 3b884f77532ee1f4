//! Keeps the layout in step with the table. The files of each launch that is learned from are
//! placed again, while they are still cached, so a placement that has gone stale lasts one launch.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::Result;
use engine::layout::{Layer, Layout, Placement};
use engine::table::{FileId, Table};

use super::state::State;
use crate::layout::{Purpose, place};

pub struct Placer {
    layout: Arc<Layout>,
    /// When the latest launch that has been placed ended.
    placed_ns: Option<i64>,
    is_saved: bool,
    /// Workers read no blocks while any path is excluded.
    pub is_on: bool,
}

impl Placer {
    pub fn new(layout: Arc<Layout>, is_on: bool) -> Self {
        Self {
            is_saved: !layout.values().any(|it| has_chunks(it)),
            layout,
            placed_ns: None,
            is_on,
        }
    }

    /// Returns the layout of `table`, if it has changed.
    pub fn follow(&mut self, table: &Table) -> Option<Arc<Layout>> {
        let known = table.files.iter().filter(|_| self.is_on);
        let known = known.filter_map(|it| self.layout.get_key_value(&it.path));
        let mut layout: Layout = known.map(|it| (it.0.clone(), Arc::clone(it.1))).collect();
        let variants = || table.episodes.iter().flat_map(|it| &it.variants);
        let recent = variants().filter(|it| Some(it.seen_ns) > self.placed_ns);
        let boot = (table.startup.iter()).filter(|it| {
            self.placed_ns.is_none() || !layout.contains_key(&table.file(it.file).path)
        });
        let steps = recent.flat_map(|it| &it.steps).chain(boot);
        let files: BTreeSet<FileId> = steps.filter(|_| self.is_on).map(|it| it.file).collect();
        self.placed_ns = variants().map(|it| it.seen_ns).max();
        let paths = files.into_iter().map(|it| &table.file(it).path);
        for (path, new) in place(paths, Purpose::Machine) {
            // Other programs may need chunks of the same file that this one has not read.
            let has_stayed = |old: &Arc<Placement>| {
                has_chunks(old) && (old.layer, old.size) == (new.layer, new.size)
            };
            if !layout.get(&path).is_some_and(has_stayed) {
                layout.insert(path, new);
            }
        }
        (layout != *self.layout).then(|| {
            (self.layout, self.is_saved) = (Arc::new(layout), false);
            Arc::clone(&self.layout)
        })
    }

    /// A volume keeps what it has downloaded, so an image's chunks are for the first run only.
    pub fn save(&mut self, state: &State) -> Result<()> {
        if !self.is_saved {
            let mut layout = Layout::clone(&self.layout);
            let of_image = layout.values_mut().filter(|it| has_chunks(it));
            of_image.for_each(|it| Arc::make_mut(it).data.clear());
            state.save_layout(&layout)?;
            self.is_saved = true;
        }
        Ok(())
    }
}

fn has_chunks(placement: &Placement) -> bool {
    matches!(placement.layer, Layer::Device(_)) && !placement.data.is_empty()
}
