//! The stage before the opens: what a cold prediction needs of the [layer below](crate::layout).
//!
//! Opens find a file's blocks one round trip after the other. With a layout they are all asked for
//! at once, and the opens find them cached or on their way.

use super::report::Report;
use super::state::{Queue, Task};
use crate::layout::Layer;
use crate::schedule::blocks::Pending;
use crate::schedule::command::{BlockRead, BlocksRead};
use crate::schedule::job::{MissKind, PredictionId};
use crate::tuning::blocks::{CHUNK_PAGES, COMMAND_BYTES, COMMANDS_IN_FLIGHT, GAP_BYTES, GAP_SHARE};
use crate::tuning::schedule::COMPRESSION_RATIO;
use crate::{Name, PAGE_BYTES, PageSet, Pages};

impl<H> Queue<H> {
    /// How long a program would have waited for so many requests. A loop device seems quick once its
    /// image is fetched ahead, but the program would have waited for the device below that.
    pub fn value_s(&mut self, requests: u64) -> f64 {
        let below_s = self.blocks.latency.map_or(0.0, |it| it.as_secs_f64());
        self.estimator.value_s(requests) + requests as f64 * below_s / COMPRESSION_RATIO as f64
    }

    /// The prediction whose blocks are due: one that is cold, and that its account does not limit.
    pub(super) fn next_blocks(&self) -> Option<PredictionId> {
        let is_due = |&(id, pending): &(&PredictionId, &Pending)| {
            let job = self.jobs.get(id).filter(|_| !pending.needs.is_empty());
            job.is_some_and(|job| {
                // A disk arm would keep a program that was taken for another waiting for long.
                let is_slow = self.estimator.has_timed_reads() && self.cost().is_slow();
                job.miss() > MissKind::None
                    && job.policy.depth == usize::MAX
                    && !(is_slow && job.policy.hits == Some(0))
                    && !self.pauses(job)
                    && job.admits(pending.asked_bytes + COMMAND_BYTES)
            })
        };
        let (&id, _) = self.blocks.pending.iter().find(is_due)?;
        let reads = (self.tasks.values()).filter(|it| matches!(it, Task::ReadBlocks(..)));
        (reads.count() < COMMANDS_IN_FLIGHT).then_some(id)
    }

    pub(super) fn begin_blocks(&mut self, id: PredictionId) -> Option<BlockRead> {
        let gap_bytes = match self.estimator.has_timed_reads() {
            true => (self.cost().widest_gap_bytes() * GAP_SHARE).clamp(GAP_BYTES.0, GAP_BYTES.1),
            false => GAP_BYTES.0,
        };
        let pending = self.blocks.pending.get_mut(&id)?;
        let layer = pending.needs.front()?.placement.layer;
        let (mut blocks, mut all, mut bytes) = (Vec::new(), PageSet::default(), 0);
        let mut data = Vec::new();
        while bytes < COMMAND_BYTES
            && let Some(need) = pending.needs.pop_front_if(|it| it.placement.layer == layer)
        {
            let mut runs = need.placement.metadata.clone();
            match layer {
                Layer::ImageFile(_) => runs.extend(need.data),
                Layer::Device(_) => data.push((need.path.clone(), need.data)),
            }
            for &run in &runs {
                bytes += all.missing(run).map(Pages::bytes).sum::<u64>();
                all.insert(run);
            }
            blocks.push((need.path, runs));
        }
        pending.asked_bytes += bytes;
        let touched = &mut self.blocks.touched_chunks;
        let mut touches = Vec::new();
        if data.iter().any(|(_, runs)| !runs.is_empty()) {
            touched.extend(all.runs().iter().map(|&run| chunks_of(run)));
        }
        for (path, runs) in data {
            for run in runs {
                let new: Vec<Pages> = touched.missing(chunks_of(run)).collect();
                for chunk in new.iter().flat_map(|it| it.start..it.end) {
                    let page = run.start.max(chunk * CHUNK_PAGES);
                    touches.push((path.clone(), Pages::new(page, page + 1)));
                }
                touched.extend(new);
            }
        }
        if let Some(backlog) = self.backlogs.get_mut(&id) {
            (backlog.inodes).retain(|it| !self.blocks.layout.contains_key(&it.path));
        }
        Some(BlockRead {
            layer,
            blocks,
            touches,
            widest_gap: (gap_bytes / PAGE_BYTES as f64) as u32,
        })
    }

    /// Each request is accounted as a look-up of its file: the program's use of that justifies it.
    pub(super) fn complete_blocks(
        &mut self,
        id: PredictionId,
        layer: Layer,
        read: BlocksRead,
    ) -> Vec<Report> {
        let Some((requests, latency)) = read else {
            self.blocks.stale = Some(layer);
            for pending in self.blocks.pending.values_mut() {
                pending.needs.retain(|it| it.placement.layer != layer);
            }
            return Vec::new();
        };
        self.blocks.latency = self.blocks.latency.into_iter().chain(latency).min();
        let cost = self.cost();
        let report = |(path, pages): (Name, Pages)| {
            Report::LookedUp(id, path, 1, cost.device_s(1.0, pages.bytes()))
        };
        requests.into_iter().map(report).collect()
    }
}

fn chunks_of(pages: Pages) -> Pages {
    Pages::new(pages.start / CHUNK_PAGES, pages.end.div_ceil(CHUNK_PAGES))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::budget::Budget;
    use crate::layout::Span;
    use crate::layout::{Layout, Placement};
    use crate::schedule::Want;
    use crate::schedule::{Completion, Device, Estimator, Operation, Policy, Shaper, Wanted};
    use crate::table::File;
    use crate::user::ROOT;

    /// For a private file of 1 MiB that begins in the middle of a chunk.
    fn queue() -> Queue<()> {
        let placement = Placement {
            layer: Layer::Device(1),
            metadata: vec![Pages::new(3, 4)],
            data: vec![Span {
                pages: Pages::new(0, 256),
                below: Pages::new(1000, 1256),
            }],
            size: 1 << 20,
            is_public: false,
        };
        let layout = Layout::from_iter([("/file".into(), placement.into())]);
        let (estimator, budget) = (
            Estimator::new(Device::default()),
            Budget::new(1 << 30, None),
        );
        let mut queue = Queue::new(estimator, Shaper::default(), budget, 1);
        queue.blocks.set_layout(&layout.into());
        queue
    }

    /// The pages that are touched for a launch of the user `uid`, if it asks for blocks at all.
    fn touches(queue: &mut Queue<()>, uid: u32, has_layer: bool) -> Option<Vec<u32>> {
        let (id, file) = (PredictionId(0), File::unversioned("/file".into()));
        let mut want = Want::new(file, vec![Wanted::whole_file(1.0)], 0);
        want.view.user.uid = uid;
        queue.set_policy(id, Policy::LIST);
        queue.add(id, vec![want], 0);
        let command = queue.next_command(0)?;
        let Operation::ReadBlocks(read) = command.operation else {
            return None;
        };
        let outcome = has_layer.then(|| (Vec::new(), None));
        queue.complete(command.ticket, Completion::BlocksRead(outcome));
        queue.end(id);
        Some(read.touches.iter().map(|it| it.1.start).collect())
    }

    #[test]
    fn a_chunk_is_touched_once_within_the_file_and_only_for_a_user_who_may_read_that() {
        let mut queue = queue();
        let all = [1000, ROOT, ROOT].map(|uid| touches(&mut queue, uid, true).unwrap());
        assert_eq!(all, [vec![], vec![1000, 1024, 1152], vec![]]);
    }

    #[test]
    fn the_blocks_of_another_file_system_are_asked_for_only_once() {
        let mut queue = queue();
        assert!(touches(&mut queue, ROOT, false).is_some());
        assert_eq!(touches(&mut queue, ROOT, false), None);
    }
}
