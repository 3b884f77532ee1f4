//! What each prediction has still to ask of the [layer below](crate::layout) on one device.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::job::PredictionId;
use super::want::Want;
use crate::layout::{Layer, Layout, Placement};
use crate::tuning::schedule::MAX_WANTS;
use crate::user::ROOT;
use crate::{Name, PageSet, Pages};

#[derive(Debug)]
pub(super) struct Need {
    pub(super) path: Name,
    pub(super) placement: Arc<Placement>,
    pub(super) data: Vec<Pages>,
}

#[derive(Debug, Default)]
pub(super) struct Pending {
    pub(super) needs: VecDeque<Need>,
    /// No event shows when blocks have been used, so all of them have to fit the budget.
    pub(super) asked_bytes: u64,
}

#[derive(Debug, Default)]
pub struct Blocks {
    pub(super) layout: Arc<Layout>,
    pub(super) pending: BTreeMap<PredictionId, Pending>,
    /// By their numbers.
    pub(super) touched_chunks: PageSet,
    /// The layer that the device has proved not to have.
    pub(super) stale: Option<Layer>,
    /// That of the device which holds an image file: the least that has been seen.
    pub(super) latency: Option<Duration>,
}

impl Blocks {
    pub fn set_layout(&mut self, layout: &Arc<Layout>) {
        if !Arc::ptr_eq(&self.layout, layout) {
            (self.layout, self.stale) = (Arc::clone(layout), None);
        }
    }

    pub(super) fn add(&mut self, id: PredictionId, wants: &[Want]) {
        let needs = wants.iter().filter(|it| !it.is_sample).filter_map(|want| {
            let placement = self.layout.get(&want.file.path)?;
            (Some(placement.layer) != self.stale).then_some(())?;
            let may_read =
                placement.is_public || want.view.is_reachable || want.view.user.uid == ROOT;
            let is_current = want.file.version.is_none_or(|it| it.size == placement.size);
            let ranges = want.ranges.iter().filter(|_| may_read && is_current);
            Some(Need {
                path: want.file.path.clone(),
                data: ranges.flat_map(|it| placement.below(it.pages)).collect(),
                placement: Arc::clone(placement),
            })
        });
        for need in needs {
            let own = &mut self.pending.entry(id).or_default().needs;
            own.extend((own.len() < MAX_WANTS).then_some(need));
        }
    }

    pub(super) fn cancel(&mut self, id: PredictionId) {
        self.pending.remove(&id);
    }
}
